"""Each subject's exact likelihood, as a function of all parameters.

Given the *nonlinear* parameters, the log-likelihood of normal values is quadratic in the *linear*
ones. Other values get there through sites, in `site_likelihood`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from ..mixture.linalg import Array
from ..model.parameters import Layout, Values, effect
from ..model.ragged import Ragged
from .quadratic import STATIC, Quadratic, summed

Sites = tuple[Ragged, ...]  # For each block: values and relative variances, (2, nodes, R).


class Expansion(NamedTuple):
    """A likelihood near some parameter vectors."""

    # It takes those, or several copies of them side by side, each slightly moved in one entry.
    quadratic: Callable[[Array], Quadratic]
    sites: Sites = ()  # As they were renewed there.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """A pytree, whose methods take NumPy and JAX arrays alike. Each subject gets G vectors."""

    known: Float[Array, "n P"]  # The parameters' free numbers, with 0 in the place of θ.
    steps: Int[Array, " n"]  # How many values follow each first point.
    counts: Float[Array, " n"]  # Of each subject in a total, by its sampling weight.
    first_moments: Float[Array, "m 2"]  # As in `Model`.
    covariates: Float[Array, "n shifts"]
    # One for each of the process's. Its `quadratic` is in the parameters at its own `columns`.
    blocks: tuple[Any, ...]
    sites: Sites  # From which to set out. Normal values are sites that never change, and need none.
    layout: Layout = field(metadata=STATIC)
    random: tuple[int, ...] = field(metadata=STATIC)  # Where θ lies among the parameters.
    # For each of the covariates: where its coefficient lies, and what it shifts.
    shifts: tuple[tuple[int, int], ...] = field(metadata=STATIC)

    @cached_property
    def linear(self) -> tuple[int, ...]:
        return tuple(sorted({j for block in self.blocks for j in block.columns}))

    @cached_property
    def nonlinear(self) -> tuple[int, ...]:
        """The random parameters that need quadrature."""
        return tuple(j for j in self.random if j not in self.linear)

    @property
    def skewed(self) -> tuple[int, ...]:
        """The random parameters in which it is not Gaussian. They begin with the nonlinear ones."""
        return self.nonlinear

    @property
    def is_rugged(self) -> bool:
        """Whether a subject may have several modes, as with periods, or rates that can swap."""
        processes = (block.process for block in self.blocks)
        return self.is_timed or any(each.hidden or each.has_own_start for each in processes)

    @property
    def is_timed(self) -> bool:
        """Then the first nonlinear parameter is a shift, which may be bounded on one side only."""
        return getattr(self.blocks[0], "is_timed", False)

    def linear_in_timing(self, theta: Float[Array, "n d"]) -> Self:
        """About each subject's own effects, as in Lindstrom and Bates (1990)."""
        p = self.values(self.parameters_at(theta[:, None]))[0]
        places = self.layout.places(*map(effect, self.blocks[0].process.timing.words))
        return replace(self, blocks=tuple(block.linearised(p, places) for block in self.blocks))

    def ceiling(self, parameters: Float[Array, "n G P"]) -> Array:
        """A log density above it can only be a failure of the computation."""
        return np.inf

    def log_window(self, parameters: Float[Array, "n G P"]) -> Array:
        """What an integral over θ must add, as in `TimedBlock`."""
        return self.blocks[0].log_window(self.values(parameters)[0]) if self.is_timed else 0.0

    @property
    def is_bent_by_sites(self) -> bool:
        """Whether it is far from Gaussian even in what is linear."""
        return self.skewed != self.nonlinear

    @property
    def cost(self) -> int:
        """The memory that one parameter vector takes, against what a filter's state does."""
        return max(getattr(block, "cost", 1) for block in self.blocks)

    @property
    def own_error(self) -> float:
        """About how far a subject's log integral may be from the truth, at any order."""
        return 0.0

    @property
    def can_use_quadrature(self) -> bool:
        """Whether `quadratic` is not exact, and nodes along all of θ cheaply make up for that."""
        return False

    def take(self, index: Int[Array, " some"]) -> Self:
        return taken(self, index, "known", "steps", "counts", "covariates", "blocks", "sites")

    def values(self, parameters: Float[Array, "n G P"]) -> tuple[Values, Float[Array, "n G P"]]:
        """As they act on each subject, once covariates have shifted them: by name, and as is."""
        if self.shifts:
            coefficients, targets = map(np.array, zip(*self.shifts, strict=True))
            moves = self.covariates[:, None] * parameters[..., coefficients]
            parameters = parameters + moves @ np.eye(self.layout.size)[targets]
        return self.layout.values(parameters.swapaxes(0, 1), only_scalars=True), parameters

    def quadratic(self, parameters: Float[Array, "n G P"]) -> Quadratic:
        given = self.values(parameters)
        return summed([b.quadratic(*given).among(b.columns, self.linear) for b in self.blocks])

    def near(
        self, parameters: Array, loading: Float[Array, "n 1 linear z"], sites: Sites
    ) -> Expansion:
        """What serves best if the linear parameters vary by loading · N(0, I)."""
        return Expansion(self.quadratic)

    def log_densities(self, parameters: Float[Array, "n G P"]) -> Float[Array, "n G"]:
        return self.quadratic(parameters).value()

    def log_density(self, parameters: Float[Array, "n P"]) -> Float[Array, " n"]:
        """At one vector for each subject. A wild one gives NaN or −∞, and no warning."""
        with np.errstate(all="ignore"):
            return self.log_densities(parameters[:, None])[:, 0]

    def last_states(self, parameters: Float[Array, "n G P"]) -> list[tuple[Array, Array]]:
        """Each block's mean (n, G, k) and covariance, on the scale of `Process.inward`."""
        blocks = self.gaussian_near(parameters).blocks
        return [block.last_state(*self.values(parameters)) for block in blocks]

    def gaussian_near(self, parameters: Float[Array, "n G P"]) -> "Likelihood":
        """One whose rows are all normal values, for draws from each subject's posterior."""
        return self

    def innovations(self, parameters: Float[Array, "n P"]) -> list[Ragged]:
        """Each block's, standardised, beside its rows. They are 0 where there is no value."""
        return [block.innovations(*self.values(parameters[:, None])) for block in self.blocks]

    def for_differences(self) -> Self:
        """Smooth enough in its parameters for differences of its gradients."""
        return self

    def with_shifters(self, scales: Float[Array, " P"]) -> Float[Array, " P"]:
        """A coefficient that shifts an effect has the scale of that effect."""
        scales = scales.copy()
        for coefficient, target in self.shifts:
            scales[coefficient] = scales[target]
        return scales

    def parameters_at(self, theta: Float[Array, "n G d"]) -> Float[Array, "n G P"]:
        parameters = self.known[:, None].repeat(theta.shape[1], 1)
        parameters[..., list(self.random)] = theta
        return parameters


def taken(whole: Any, index: Array, *names: str) -> Any:
    """A dataclass for some subjects. Those fields lead with them, or know how to `take` them."""

    def some(field: Any) -> Any:
        if isinstance(field, np.ndarray | jax.Array):
            return field[index]
        return field.take(index) if hasattr(field, "take") else tuple(map(some, field))

    return replace(whole, **{name: some(getattr(whole, name)) for name in names})
