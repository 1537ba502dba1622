"""`random=` and `stationary=`: what differs between subjects."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import arguments
from ..base.notes import Phrase, option, spell
from ..base.words import listing
from . import sdes
from .equation import Equation
from .model import Model


def for_state(model: Model, coordinates: tuple[str, ...]) -> Model:
    """The model for paths with these coordinates, or with none."""
    equation = model.equation
    if equation.joint and equation.code is not None:
        _check_functions(equation, coordinates)
    if coordinates == equation.coordinates:
        return model
    if equation.coordinates or model.observation.random or model.estimates.firsts is not None:
        raise ValueError(
            "This SDE was estimated for the state "
            f"{listing(equation.coordinates) or 'of one number'}, and these paths have "
            f"{listing(coordinates) or 'one number'}. Read them with the same value columns in "
            "the same order, or use an SDE that is not estimated yet."
        )
    return replace(model, equation=on_coordinates(equation, coordinates))


def on_coordinates(equation: Equation, coordinates: tuple[str, ...]) -> Equation:
    if equation.joint or not coordinates:
        return replace(equation, coordinates=coordinates)
    each = equation.scalar.effects
    effects = tuple(f"{effect}_{name}" for effect in each for name in coordinates)
    return replace(equation, effects=effects, each=each, coordinates=coordinates)


def _check_functions(equation: Equation, coordinates: tuple[str, ...]) -> None:
    m, form = len(coordinates), equation.form
    state = f"a vector of {listing(coordinates)}" if m else "one number"
    for name, function in (("drift", form.general_drift), ("diffusion", form.general_shape)):
        assert function is not None
        try:
            with jax.enable_x64(True):
                given = [
                    jax.ShapeDtypeStruct(shape, float)
                    for shape in ((), (m,) if m else (), (len(equation.effects),))
                ]
                shape = jax.eval_shape(
                    lambda *a, f=function: jnp.asarray(f(*a), float), *given
                ).shape
        except KeyError as error:
            raise ValueError(
                f"`{name}` asks for p[{error}], but the effects are "
                f"{listing(equation.effects, 20)}. Add it to `effects`."
            ) from None
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"`{name}` must be a JAX function of (t, x, p), where x is {state}. Write it with "
                "jax.numpy, and with jnp.where in place of `if`. It raised: "
                f"{str(error).splitlines()[0]}"
            ) from error
        is_matrix = name == "diffusion" and len(shape) == 2 and shape[0] == max(m, 1)
        if not (shape in ((), (m,)) or is_matrix if m else math.prod(shape) == 1):
            raise ValueError(
                f"`{name}` returns shape {shape}, but the state is {state}. Return one value for "
                "each coordinate."
            )


def varied(model: Model, random: Sequence[str] | str | None, stationary: bool) -> Model:
    """The model with that θ. What is shared keeps any value that it had, and is otherwise open."""
    if not isinstance(stationary, bool | np.bool_):
        raise TypeError(f"`stationary` must be True or False, but is {stationary!r}.")
    equation, estimates = model.equation, model.estimates
    names = model.names if random is None else _names(equation, random)
    stationary = bool(stationary) or (random is None and model.observation.stationary)
    if (names, stationary) == (model.names, model.observation.stationary):
        return model
    extras = set(names) - set(equation.effects)
    if stationary:
        _require_equilibrium(equation, equation.starts[0] in extras)
    values = {"sigma": None, **estimates.values}
    if "log_sigma" in extras:
        del values["sigma"]
    return model.observed(
        random=None if names == equation.effects else names,
        stationary=stationary,
        per_subject=model.observation.per_subject and "log_sigma" not in extras,
    ).estimated(
        values=values,
        shared={name: estimates.shared.get(name) for name in equation.effects if name not in names},
        reference=None,
        firsts=None,
    )


def _names(equation: Equation, random: Sequence[str] | str) -> tuple[str, ...]:
    if not isinstance(random, Iterable) or isinstance(random, set | frozenset):
        raise TypeError(f"`random` must be a list of names, in order, but is {random!r}.")
    given, effects = [random] if isinstance(random, str) else list(random), equation.effects
    # Each word stands for names in θ. A user's own effect takes a word over.
    meanings = {word: tuple(f"{word}_{c}" for c in equation.coordinates) for word in equation.each}
    meanings |= {"sigma": ("log_sigma",), "start": equation.starts}
    meanings |= {name: (name,) for name in (*effects, "log_sigma", *equation.starts)}
    allowed = dict.fromkeys([*equation.each, *effects, "sigma", "start"])
    choose = spell("Give ", option("random"), f" one or more of {listing(list(allowed), 20)}.")
    if unknown := [word for word in given if not isinstance(word, str) or word not in meanings]:
        raise ValueError(
            spell(f"This SDE has no {listing(unknown)} to differ between subjects. ", choose)
        )
    words, names = (
        [word for word in given for _ in meanings[word]],
        [name for word in given for name in meanings[word]],
    )
    if repeated := [words[j] for j, name in enumerate(names) if name in names[:j]]:
        raise ValueError(
            spell(option("random"), f" repeats {listing(repeated[:1])}. Name each once.")
        )
    if not names:
        raise ValueError(
            spell("Something must differ between subjects, or there are no groups. ", choose)
        )
    if len({name in names for name in equation.starts}) > 1:
        raise ValueError(
            spell(
                "The start differs in all coordinates or in none. Give ",
                option("random"),
                " the word 'start'.",
            )
        )
    return tuple(names)


def _require_equilibrium(equation: Equation, random_start: bool) -> None:
    if not equation.reverts:
        able = [name for name in sdes.__all__ if getattr(sdes, name)().core.equation.reverts]
        raise ValueError(
            spell(
                option("stationary", True),
                f" needs a normal equilibrium to start in, and "
                f"{equation.name or 'a user-written SDE'} has none here. Use {' or '.join(able)} "
                "with a positive rate, or put 'start' in ",
                option("random"),
                " instead.",
            )
        )
    if random_start:
        raise ValueError(
            spell(
                "With ",
                option("stationary", True),
                " the start follows from the other effects, so it cannot be in ",
                option("random"),
                " too. Leave out one of the two.",
            )
        )


def as_given(names: Iterable[str]) -> list[str]:
    """Names in θ, as `random=` spells them."""
    return ["sigma" if name == "log_sigma" else name for name in names]


def spelled_random(names: Sequence[str]) -> Phrase:
    given = as_given(names)
    return Phrase(f"random={given!r}", f"--random {','.join(given)}")


def also_random(model: Model, name: str) -> Phrase:
    return spelled_random([*model.names, name])


def checked_noise(equation: Equation, noise: Any) -> Any:
    """A number, or one for each coordinate of a joint equation."""
    each = (
        equation.joint and equation.coordinates and np.shape(noise) == (len(equation.coordinates),)
    )
    found = arguments.finite("noise", noise) if each else arguments.number("noise", noise)
    if np.any(found < 0):
        raise ValueError(f"`noise` is a standard deviation, but is {noise}. Give 0 or more.")
    return found
