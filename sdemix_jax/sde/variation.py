"""`random=` and `stationary=`: what differs between subjects."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..base.notes import Phrase, option, spell
from ..base.words import listing
from . import sdes
from .equation import Equation
from .model import Model


def varied(model: Model, random: Sequence[str] | str | None, stationary: bool) -> Model:
    """The model with that θ. What is shared keeps any value that it had, and is otherwise open."""
    if not isinstance(stationary, bool | np.bool_):
        raise TypeError(f"`stationary` must be True or False, but is {stationary!r}.")
    effects = model.equation.effects
    names = model.names if random is None else _names(effects, random)
    stationary = bool(stationary) or (random is None and model.observation.stationary)
    if (names, stationary) == (model.names, model.observation.stationary):
        return model
    extras = set(names) - set(effects)
    if stationary:
        _require_equilibrium(model.equation, "start" in extras)
    shared = [name for name in effects if name not in names]
    if "log_sigma" not in extras:
        shared.append("sigma")
    if "gamma" in model.estimates.values:
        shared.append("gamma")
    return model.observed(
        random=None if names == effects else names,
        stationary=stationary,
        per_subject=model.observation.per_subject and "log_sigma" not in extras,
    ).estimated(
        values={name: model.estimates.values.get(name) for name in shared},
        reference=None,
        firsts=None,
    )


def _names(effects: tuple[str, ...], random: Sequence[str] | str) -> tuple[str, ...]:
    if not isinstance(random, Iterable) or isinstance(random, set | frozenset):
        raise TypeError(f"`random` must be a list of names, in order, but is {random!r}.")
    given, allowed = (
        [random] if isinstance(random, str) else list(random),
        [*effects, "sigma", "start"],
    )
    if taken := [
        name for name in effects if name in ("sigma", "log_sigma", "gamma", "noise", "start")
    ]:
        raise ValueError(
            f"`random` cannot be used with an effect named {listing(taken)}, which stands for "
            "something else there. Give the SDE other `names`."
        )
    choose = spell("Give ", option("random"), f" one or more of {listing(allowed, 20)}.")
    if unknown := [name for name in given if name not in [*allowed, "log_sigma"]]:
        raise ValueError(
            spell(f"This SDE has no {listing(unknown)} to differ between subjects. ", choose)
        )
    names = tuple("log_sigma" if name == "sigma" else str(name) for name in given)
    if repeated := [given[j] for j, name in enumerate(names) if name in names[:j]]:
        raise ValueError(spell(option("random"), f" repeats {listing(repeated)}. Name each once."))
    if not names:
        raise ValueError(
            spell("Something must differ between subjects, or there are no groups. ", choose)
        )
    return names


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
