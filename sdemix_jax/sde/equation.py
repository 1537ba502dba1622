"""An equation by itself: its functions, and what it can do."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import arguments
from ..mixture import linalg
from ..mixture.linalg import Array

Function = Callable[[Array, Array], Any]


class Linear(NamedTuple):
    """An exact transition: Z, which is X or log X, follows dZ = (α − βZ) dt + sigma dW.

    `coefficients` maps effects (..., d) and sigma to α and β, for NumPy and JAX arrays alike.
    β may depend on the effect at position `rate` alone, and α must be affine in the others.
    """

    coefficients: Callable[[Array, Array], tuple[Array, Array]]
    rate: int | None = None
    logarithmic: bool = False
    from_rate: Callable[[float], float] = float  # That effect, at a given positive β.

    def inward(self, x: Array) -> Array:
        return linalg.namespace(x).log(x) if self.logarithmic else x

    def outward(self, z: Array) -> Array:
        return linalg.namespace(z).exp(z) if self.logarithmic else z


@dataclass(frozen=True)
class Form:
    """An SDE's functions without its numbers: the key under which code is compiled.

    The diffusion is sigma · shape(t, x), times x^gamma if `has_power`. A drift that is not linear
    in the effects has no `basis`.
    """

    basis: Function | None = field(compare=False)
    shape: Function = field(compare=False)
    offset: Function | None = field(compare=False, default=None)
    has_power: bool = False
    linear: Linear | None = field(compare=False, default=None)
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def b(self, t: Array, x: Array) -> Array:
        if self.basis is None:
            raise ValueError(
                "The drift of this SDE is not linear in its effects, so it has no basis."
            )
        return jnp.atleast_1d(jnp.asarray(self.basis(t, x), float))

    def a(self, t: Array, x: Array) -> Array:
        return jnp.asarray(0.0 if self.offset is None else self.offset(t, x), float).reshape(())

    def spread(self, t: Array, x: Array, gamma: Array) -> Array:
        """The diffusion at sigma = 1."""
        shape = jnp.asarray(self.shape(t, x), float).reshape(())
        return shape * jnp.exp(gamma * jnp.log(x)) if self.has_power else shape

    def drift(self, t: Array, x: Array, effect: Array) -> tuple[Array, Array]:
        """The drift and its slope in x."""
        return jax.jvp(lambda x: (effect * self.b(t, x)).sum() + self.a(t, x), (x,), (1.0,))


@dataclass(frozen=True)
class Equation:
    """Code asks this what it can do. `name` is for people and for saved files only."""

    effects: tuple[str, ...]
    code: Form | None  # Saved files hold none for a user-written equation.
    positive: bool
    name: str | None = None
    settings: Mapping[str, float] = field(default_factory=dict)  # What else it was made with.
    logarithmic: bool = False  # Whether the start is an effect on the log scale.
    # What subjects do, by each effect in its natural unit: 'drift by {value} per {unit}'.
    words: Mapping[str, str] = field(default_factory=dict)
    explosive: bool = False  # Whether ordinary effects can send a path to infinity.

    @property
    def form(self) -> Form:
        if self.code is None:
            raise ValueError(
                "This fit used a user-written SDE, and saved files hold no code. "
                "Pass it again as sde=."
            )
        return self.code

    @property
    def linear(self) -> Linear | None:
        return None if self.code is None else self.code.linear

    @property
    def needs_transition(self) -> bool:
        """Whether it has no Euler sums."""
        return self.code is not None and self.code.basis is None

    @property
    def reverts(self) -> bool:
        """Whether it has a normal equilibrium, at least for some effects."""
        if self.linear is None:
            return False
        known = self.linear.coefficients(np.zeros(len(self.effects)), 1.0)[1]
        return self.linear.rate is not None or known > 0

    def inward(self, x: Array) -> Array:
        """Values on the scale of the start."""
        return np.log(x) if self.logarithmic else x

    def outward(self, z: Array) -> Array:
        return np.exp(z) if self.logarithmic else z

    @property
    def transition(self) -> Linear:
        """`linear`, for code that needs it."""
        if self.linear is None:
            raise ValueError(f"{self.name or 'This SDE'} has no exact transition.")
        return self.linear


def effect_names(names: Sequence[str] | None, d: int) -> tuple[str, ...]:
    if names is None:
        return ("phi",) if d == 1 else tuple(f"phi{j + 1}" for j in range(d))
    return tuple(map(str, arguments.labels("names", names, d)))
