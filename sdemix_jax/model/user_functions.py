"""A user's functions of named effects, as the process of `SDE.general` or `SDE.linear`."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base import arguments
from ..base.settings import in_float64
from ..base.wording import listing
from ..mixture.linalg import Array
from .processes.form import Form, effect_names, one, output_shape
from .processes.general import General
from .processes.process import Guess

_MOST_STATES = 20


def rough_values(effects: Any) -> dict[str, float]:
    if not isinstance(effects, Mapping) or not effects:
        raise TypeError("`effects` must map each name to a rough value, as in {'log_rate': 0.0}.")
    values = [arguments.number(f"effects[{name!r}]", value) for name, value in effects.items()]
    return dict(zip(effect_names(list(effects), len(effects)), values, strict=True))


@dataclass(frozen=True)
class _ByPlace:
    """A function of (t, x, p) as one of a vector: the effects, the inputs, and any doses' rates."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    state: tuple[int, ...] | None  # The shape in which it wants x, if that is known.
    role: str

    def __call__(self, t: Array, x: Array, p: Array) -> Any:
        named = {name: p[j] for j, name in enumerate(self.names)}
        found = self.function(t, x if self.state is None else jnp.reshape(x, self.state), named)
        if self.role == "observe":
            return jnp.ravel(jnp.asarray(found, float))
        if self.role == "drift" and len(p) > len(self.names):
            return jnp.asarray(found, float) + jnp.reshape(p[len(self.names) :], jnp.shape(x))
        return jnp.asarray(found, float)


def _of_effects(function: Any, p: Mapping[str, Any]) -> Array:
    """A constant will do for a function."""
    return jnp.asarray(function(p) if callable(function) else function, float)


def _at_any_state(function: Any, t: Array, x: Array, p: Mapping[str, Any]) -> Array:
    return _of_effects(function, p)


def _given_guess(guess: Guess, *_: Any) -> Guess:
    return guess


def _state_shape(drift: Callable[..., Any], names: tuple[str, ...]) -> tuple[int, ...]:
    """The least that the drift takes, and returns."""
    for shape in ((), *((k,) for k in range(1, _MOST_STATES + 1))):
        with suppress(ValueError, KeyError):
            function = _ByPlace(drift, names, shape, "")
            if output_shape("drift", function, "", (), shape, (len(names),)) == shape:
                return shape
    raise ValueError(
        "With `observe` or `start`, `drift` must be a JAX function of (t, x, p) that returns one "
        f"value for each coordinate of x, and `p` holds only {listing(names, 20)}. Check it."
    )


def general_process(
    functions: Mapping[str, Any],
    rough: Mapping[str, float],
    inputs: Sequence[str],
    positive: bool,
    state: tuple[int, ...] | None = None,
) -> General:
    """`functions` are the drift, the diffusion, `observe` and `start`. The last two may be None."""
    if taken := [name for name in inputs if name in rough or not isinstance(name, str)]:
        raise ValueError(
            f"`inputs` has {listing(taken)}. Give covariates' names that no effect has."
        )
    names, start = (*rough, *inputs), functions["start"]
    has_own_start = functions["observe"] is not None or start is not None
    if state is None and has_own_start:
        state = _state_shape(functions["drift"], names)
    functions = {**functions, "start": None if start is None else partial(_at_any_state, start)}
    drift, diffusion, observe, start = (
        function and _ByPlace(function, names, state, role) for role, function in functions.items()
    )
    scales = [1.0 if name.startswith("log") else abs(value) or 1.0 for name, value in rough.items()]
    return General(
        effects=tuple(rough),
        code=Form(None, one, None, False, drift, diffusion, observe, start),
        positive=positive,
        guess=partial(_given_guess, Guess(list(rough.values()), scales)),
        inputs=tuple(inputs),
        has_own_start=has_own_start,
        states=0 if state is None else math.prod(state),
    )


def _linear_drift(
    matrix: Any, offset: Any, inputs: Mapping[str, Any], t: Array, x: Array, p: Mapping[str, Any]
) -> Array:
    drift = _of_effects(matrix, p).reshape(len(x), len(x)) @ x + _of_effects(offset, p)
    return sum((p[name] * _of_effects(column, p) for name, column in inputs.items()), drift)


def _linear_markers(observe: Any, t: Array, x: Array, p: Mapping[str, Any]) -> Array:
    return _of_effects(observe, p).reshape(-1, len(x)) @ x


def at_rough_values(name: str, function: Any, rough: Mapping[str, float]) -> np.ndarray:
    try:
        with in_float64():
            return np.asarray(_of_effects(function, rough))
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(
            f"`{name}` must be numbers, or a JAX function of p, which holds "
            f"{listing(list(rough), 20)}. It raised {type(error).__name__}: {error}"
        ) from None


def linear_process(pieces: Mapping[str, Any], rough: Mapping[str, float], inputs: Any) -> General:
    """`pieces` are the other arguments of `SDE.linear`."""
    if not isinstance(inputs := inputs or {}, Mapping):
        raise TypeError(
            "`inputs` must map each covariate's name to its column, as in {'u': [1, 0]}."
        )
    given = {name: each for name, each in pieces.items() if each is not None}
    given |= {f"inputs[{name!r}]": column for name, column in inputs.items()}
    shapes = {name: at_rough_values(name, each, rough).shape for name, each in given.items()}
    k = (shapes["matrix"] or (1,))[0]
    for name, shape in shapes.items():
        sides = {"matrix": (k, k), "observe": (*shape[:-1][:1], k), "diffusion": (k, *shape[1:2])}
        is_number = not shape and (k == 1 or name in ("diffusion", "offset"))
        if not (shape == sides.get(name, (k,)) or is_number or (k, *shape) == (1, 1)):
            raise ValueError(
                f"`{name}` has the shape {shape}, but the state has {k} coordinates. Give it the "
                f"shape {sides.get(name, (k,))}."
            )
    offset, observe = given.get("offset", 0.0), pieces["observe"]
    functions = {
        "drift": partial(_linear_drift, pieces["matrix"], offset, dict(inputs)),
        "diffusion": partial(_at_any_state, given.get("diffusion", 0.0)),
        "observe": None if observe is None else partial(_linear_markers, observe),
        "start": pieces["start"],
    }
    return general_process(functions, rough, list(inputs), False, (k,))
