"""Each subject's exact likelihood, as a function of all parameters.

A parameter vector holds the equation's effects, log σ, the start, gamma, the noise, the logarithm
of a subject's own factor on that, the family's and the hazard's parameters, and changes in open
coefficients. Given the *nonlinear* parameters, the log-likelihood of normal values is quadratic in
the *linear* ones.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ..mixture import linalg
from ..mixture.linalg import Array

LOG_TAU = math.log(2 * math.pi)
STATIC = {"static": True}  # Marks a field as part of a pytree's structure.
_WIDEST = 80  # Of log σ, either way.


def log_sigma(sigma: Array) -> Array:
    """Finite at σ = 0 too."""
    return np.log(np.maximum(sigma, math.exp(-_WIDEST)))


class Quadratic(NamedTuple):
    """log L(parameters + δ) = maximum − ½|residual − design · δ|², for δ in the linear ones."""

    maximum: Float[Array, "n G"]
    residual: Float[Array, "n G q"]
    design: Float[Array, "n G q linear"]

    @classmethod
    def from_gram(
        cls,
        gram: Float[Array, "n G q+1 q+1"],
        log_constant: Float[Array, "n G"],
        coefficients: Float[Array, "n G q"],
    ) -> "Quadratic":
        """log_constant − ½ (c, 1)ᵀ gram (c, 1), about c = `coefficients`."""
        # A pivot below this share of its diagonal entry is rounding error.
        lower = linalg.cholesky(gram[..., :-1, :-1], 1e-11 if gram.dtype == np.float64 else 1e-6)
        y = -linalg.solve_lower(lower, gram[..., :-1, -1:])[..., 0]
        root, unexplained = linalg.transpose(lower), gram[..., -1, -1] - (y * y).sum(-1)
        return cls(log_constant - 0.5 * unexplained, y - linalg.matvec(root, coefficients), root)

    def value(self) -> Float[Array, "n G"]:
        return self.maximum - 0.5 * (self.residual**2).sum(-1)


class Layout(NamedTuple):
    """Where things lie in a parameter vector."""

    effects: int
    states: int = 1
    noises: int = 1
    family_parameters: int = 0
    shifting: int = 0  # Open coefficients that shift an effect,
    adding: int = 0  # and those whose columns add to the state.
    hazard_parameters: int = 0
    multiplying: int = 0  # Open coefficients of the hazard. They come before all others.

    @property
    def log_sigma(self) -> int:
        return self.effects

    @property
    def start(self) -> slice:
        return slice(self.effects + 1, self.gamma)

    @property
    def gamma(self) -> int:
        return self.effects + 1 + self.states

    @property
    def noise(self) -> slice:
        return slice(self.gamma + 1, self.log_noise)

    @property
    def log_noise(self) -> int:
        return self.gamma + 1 + self.noises

    @property
    def family(self) -> slice:
        return slice(self.log_noise + 1, self.hazard.start)

    @property
    def hazard(self) -> slice:
        return slice(self.coefficients.start - self.hazard_parameters, self.coefficients.start)

    @property
    def of_hazard(self) -> slice:
        """Its own parameters, and then its coefficients."""
        return slice(self.hazard.start, self.shifters.start)

    @property
    def coefficients(self) -> slice:
        return slice(self.shifters.start - self.multiplying, self.size)

    @property
    def shifters(self) -> slice:
        """The coefficients that shift an effect."""
        return slice(self.columns.start - self.shifting, self.columns.start)

    @property
    def columns(self) -> slice:
        """The coefficients that add to the state."""
        return slice(self.size - self.adding, self.size)

    @property
    def size(self) -> int:
        coefficients = self.multiplying + self.shifting + self.adding
        return self.log_noise + 1 + self.family_parameters + self.hazard_parameters + coefficients

    def noise_variances(
        self, parameters: Float[Array, "*batch P"]
    ) -> Float[Array, "*batch noises"]:
        xp = linalg.namespace(parameters)
        factor = xp.exp(xp.clip(parameters[..., self.log_noise, None], -_WIDEST / 2, _WIDEST / 2))
        return (parameters[..., self.noise] * factor) ** 2

    def sigma(self, parameters: Float[Array, "*batch P"]) -> Float[Array, "*batch"]:
        xp = linalg.namespace(parameters)
        return xp.exp(xp.clip(parameters[..., self.log_sigma], -_WIDEST, _WIDEST))


@dataclass(frozen=True)
class Likelihood(ABC):
    """A pytree, whose methods take NumPy and JAX arrays alike. Each subject gets G vectors."""

    known: Float[Array, "n P"]  # The parameters, with 0 in the place of θ.
    steps: Int[Array, " n"]  # How many values follow each first point.
    first_moments: Float[Array, "*m 2"]  # As in `Estimates`.
    # What covariates add to the parameters; and then for a unit of each open coefficient.
    shifts: Float[Array, "n 1+shifting P"] | None
    layout: Layout = field(metadata=STATIC)
    random: tuple[int, ...] = field(metadata=STATIC)  # Where θ lies among the parameters.
    linear: tuple[int, ...] = field(metadata=STATIC)  # It ends with the start.
    random_start: bool = field(metadata=STATIC)

    @property
    def nonlinear(self) -> tuple[int, ...]:
        """The random parameters that need quadrature."""
        return tuple(j for j in self.random if j not in self.linear)

    @property
    def skewed(self) -> tuple[int, ...]:
        """The random parameters in which it is not Gaussian. They begin with the nonlinear ones."""
        return self.nonlinear

    @property
    def has_pseudo_observations(self) -> bool:
        """Whether they stand in for values that make it far from Gaussian in what is linear."""
        return self.skewed != self.nonlinear

    @property
    def cost(self) -> int:
        """The memory that one parameter vector takes, against what a filter's state does."""
        return 1

    @property
    def can_use_quadrature(self) -> bool:
        """Whether `quadratic` is not exact, and nodes along all of θ cheaply make up for that."""
        return False

    @abstractmethod
    def quadratic(self, parameters: Float[Array, "n G P"]) -> Quadratic: ...

    def quadratic_near(
        self, parameters: Float[Array, "n G P"], loading: Float[Array, "n 1 linear linear"]
    ) -> Callable[[Array], Quadratic]:
        """The `quadratic` that serves best if the linear parameters vary by loading · N(0, I).

        It takes these parameters, or several copies side by side, each slightly moved in one.
        """
        return self.quadratic

    def log_densities(self, parameters: Float[Array, "n G P"]) -> Float[Array, "n G"]:
        return self.quadratic(parameters).value()

    @abstractmethod
    def take(self, index: Int[Array, " some"]) -> Self: ...

    def last_state(
        self, parameters: Float[Array, "n G P"]
    ) -> tuple[Float[Array, "n G m"], Float[Array, "n G m m"]]:
        """Its mean and covariance, on the filter's scale."""
        raise TypeError("This likelihood follows no state.")

    def innovations(self, parameters: Float[Array, "n G P"]) -> Float[Array, "n G steps m"]:
        """Standardised, and 0 where there is no value."""
        raise TypeError("Only the sigma-point filter lays out its innovations by subject.")

    @property
    def substep(self) -> float | None:
        """The longest step of a filter that integrates between points."""
        return None

    def with_substep(self, substep: float) -> Self:
        return self

    def log_density(self, parameters: Float[Array, "n P"]) -> Float[Array, " n"]:
        """At one vector for each subject. A wild one gives NaN or −∞, and no warning."""
        with np.errstate(all="ignore"):
            return self.log_densities(parameters[:, None])[:, 0]

    def shifted(self, parameters: Float[Array, "n G P"]) -> Float[Array, "n G P"]:
        """As they act on each subject."""
        if self.shifts is None:
            return parameters
        changes = parameters[..., self.layout.shifters]
        return parameters + self.shifts[:, :1] + changes @ self.shifts[:, 1:]

    def with_shifters(self, scales: Float[Array, " P"]) -> Float[Array, " P"]:
        """A coefficient that shifts an effect has the scale of that effect."""
        scales = scales.copy()
        if self.shifts is not None:
            scales[self.layout.shifters] = self.shifts[:, 1:].any(0) @ scales
        return scales

    def parameters_at(self, theta: Float[Array, "n G d"]) -> Float[Array, "n G P"]:
        parameters = self.known[:, None].repeat(theta.shape[1], 1)
        parameters[..., list(self.random)] = theta
        return parameters

    def _take(self, index: Array, *fields: str, **taken: Any) -> Self:
        """`fields` lead with the subjects, and `taken` are done already."""
        rows = {name: getattr(self, name)[index] for name in ("known", "steps", *fields)}
        shifts = None if self.shifts is None else self.shifts[index]
        return replace(self, **rows, **taken, shifts=shifts)
