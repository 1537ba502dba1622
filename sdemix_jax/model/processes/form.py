"""An SDE's drift and diffusion, as JAX functions."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...base import arguments
from ...base.settings import in_float64
from ...mixture import linalg
from ...mixture.linalg import Array

Function = Callable[[Array, Array], Any]
General = Callable[[Array, Array, Array], Any]  # Of t, x and the effects.


def one(t: Array, x: Array) -> float:
    return 1.0


@dataclass(frozen=True)
class Form:
    """An SDE's functions without its numbers: the key under which code is compiled.

    The diffusion is sigma · shape(t, x), times x^gamma if `has_power`. A drift that is not linear
    in the effects has `general_drift` and no `basis`; `general_shape` may depend on them too.
    After the effects, those two may be given a rate for each channel of a `Schedule`.
    """

    basis: Function | None = field(compare=False)
    shape: Function = field(compare=False)
    offset: Function | None = field(compare=False, default=None)
    has_power: bool = False
    general_drift: General | None = field(compare=False, default=None)
    general_shape: General | None = field(compare=False, default=None)
    observe: General | None = field(compare=False, default=None)  # The markers, from a hidden x.
    start: General | None = field(compare=False, default=None)
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def b(self, t: Array, x: Array) -> Array:
        if self.basis is None:
            raise ValueError(
                "The drift of this SDE is not linear in its effects, so it has no basis."
            )
        return jnp.atleast_1d(jnp.asarray(self.basis(t, x), float))

    def a(self, t: Array, x: Array) -> Array:
        return jnp.asarray(0.0 if self.offset is None else self.offset(t, x), float).reshape(())

    def spread(self, t: Array, x: Array, gamma: Array, effects: Array = None) -> Array:
        """The diffusion of a scalar state at sigma = 1."""
        if self.general_shape is not None:
            if effects is None:
                raise ValueError("The diffusion of this SDE depends on each subject's effects.")
            return jnp.asarray(self.general_shape(t, x, effects), float).reshape(())
        shape = jnp.asarray(self.shape(t, x), float).reshape(())
        return shape * jnp.exp(gamma * jnp.log(x)) if self.has_power else shape

    def covariance(self, t: Array, x: Array, effects: Array) -> Array:
        """GGᵀ for a vector state, where G is given as a number, a diagonal or a matrix."""
        assert self.general_shape is not None
        g = jnp.asarray(self.general_shape(t, x, effects), float)
        return linalg.matmul(g, g.T) if g.ndim == 2 else np.eye(len(x)) * g**2

    def velocity(self, t: Array, x: Array, effects: Array) -> Array:
        """The drift."""
        if self.general_drift is None:
            return (effects * self.b(t, x)).sum() + self.a(t, x)
        drift = jnp.asarray(self.general_drift(t, x, effects), float)
        return jnp.broadcast_to(drift, jnp.shape(x)) if jnp.ndim(x) else drift.reshape(())

    def drift(self, t: Array, x: Array, effect: Array) -> tuple[Array, Array]:
        """The drift and its slope in x."""
        return jax.jvp(lambda x: self.velocity(t, x, effect), (x,), (1.0,))


def effect_names(names: Sequence[str] | None, d: int) -> tuple[str, ...]:
    if names is None:
        return ("phi",) if d == 1 else tuple(f"phi{j + 1}" for j in range(d))
    return tuple(map(str, arguments.labels("names", names, d)))


def output_shape(
    name: str, function: Callable[..., Any], takes: str, *shapes: tuple[int, ...]
) -> tuple[int, ...]:
    """Of a user's function, given arguments of these shapes. `takes` describes them."""
    try:
        with in_float64():
            given = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
            return jax.eval_shape(lambda *a: jnp.asarray(function(*a), float), *given).shape
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"`{name}` must be a JAX function of {takes}. Write it with jax.numpy, and with "
            f"jnp.where in place of `if`. It raised: {str(error).splitlines()[0]}"
        ) from error
