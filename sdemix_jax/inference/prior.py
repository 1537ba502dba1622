"""The prior on mixtures that NUTS and TTMCMC share."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..base import arguments
from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence, not_statistics
from ..mixture.whitening import Frame, data_frame

MOST_COMPONENTS = 30
_LEAST_EXTRA_DOF = 0.02


# The fields of the default prior, in the coordinates of `data_frame`.
DEFAULT_MEAN_SCALE = 60.0  # A wider range for the means makes each further component dearer.
DEFAULT_EXTRA_DOF = 0.2
# scale ÷ dof: the inverse of a component's expected precision, the same for any d. With a
# fixed scale, more effects would favour ever thinner components, and too many of them.
DEFAULT_VARIANCE = 0.3
DEFAULT_WEIGHT_VARIANCE = 0.5


class Regime(NamedTuple):
    """One kind of population."""

    alikeness: float  # ν − (d − 1): about how many subjects the components' common shape is worth.
    firmness: float  # g − (d − 1): a variance near 0 has a density like its power firmness/2 − 1.
    variance: float  # Of a usual component, in Σ: the mean of Ψ/ν.
    odds: tuple[float, float]  # With one component, and with more.
    # For how many of three effects a component does not pay the range of its mean.
    waived_effects: int = 0

    def mean_scale(self, usual: float, d: int) -> float:
        """The variance of the means, in Σ. With more effects less is waived, since the pieces of a
        bent population then lie far apart by chance."""
        return usual if d <= 2 else min(usual, usual ** (1 - self.waived_effects / (d * (d - 2))))


# docs/figures.md shows how they were chosen.
REGIMES = (
    Regime(2.0, 4.0, 0.4, (1.0, 1.0)),  # Components that differ in width.
    Regime(12.0, 4.0, 0.25, (0.01, 1.0)),  # Components of much the same shape.
    Regime(0.5, 4.0, 0.0001, (1.0, 0.0)),  # Subjects that hardly differ, but in one direction.
    Regime(30.0, 4.0, 0.25, (0.0, 1.0), 1),  # Many components of nearly one shape.
)


class Constants(NamedTuple):
    """Of a prior that learns its scale. A saved fit keeps those that it was made with."""

    variance: float = DEFAULT_VARIANCE
    regimes: tuple[Regime, ...] = REGIMES


@dataclass(frozen=True, eq=False)
class Prior:
    """M ~ Uniform(1..max_components), and for each component, independently:

        Ω ~ InverseWishart(dof, scale),  μ | Ω ~ N(mean, mean_scale · Ω),
        logit ~ N(0, weight_variance);   the weights are the softmax of the logits.

    `mean` is a number or (d,). `scale` is a number (times I), a diagonal (d,) or (d, d).
    Both are in the units of the effects. `dof` must exceed d − 1 by 0.02. The defaults are the
    paper's prior for one effect, 1/ω² ~ Gamma(0.1, rate 0.1). For a prior that does not
    depend on units, see `Prior.default`.

    If the components' scale is `learned`, `scale` only places its range: the effects are taken to
    spread by Σ = scale / (0.3 · dof), with dof = d − 0.8. Then μ ~ N(mean, mean_scale · Σ).
    """

    mean: Any = 0.0
    mean_scale: float = 10.0
    dof: float = 0.2
    scale: Any = 0.2
    weight_variance: float = 0.5
    max_components: int = MOST_COMPONENTS
    learned: bool = field(default=False, kw_only=True)
    constants: Constants = field(default=Constants(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: arguments.number(name, getattr(self, name), above=0)
            for name in ("mean_scale", "dof", "weight_variance")
        }
        checked["max_components"] = arguments.whole(
            "max_components", self.max_components, most=MOST_COMPONENTS
        )
        mean, scale = arguments.finite("mean", self.mean), arguments.finite("scale", self.scale)
        sizes = {*mean.shape, *scale.shape}
        if mean.ndim > 1 or scale.ndim > 2 or len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                f"`mean` and `scale` have the shapes {mean.shape} and {scale.shape}. "
                "Give a number or (d,) for `mean`, and a number, (d,) or (d, d) for `scale`."
            )
        d = max(sizes, default=1)
        matrix = as_scale_matrix(scale, d)
        singular = (linalg.diagonal(linalg.cholesky(matrix, 1e-14)) <= 0).any()
        if singular or linalg.first_indefinite(matrix[None]) is not None:
            raise ValueError(
                f"`scale` is {scale.tolist()}, which makes the prior improper. "
                "Give a positive number or a symmetric positive definite matrix."
            )
        checked["learned"] = arguments.switch("learned", self.learned)
        if self.learned and not np.isclose(checked["dof"], d - 1 + DEFAULT_EXTRA_DOF):
            raise ValueError(
                f"`dof` is {self.dof}, but a prior that learns its scale chooses that itself. For "
                "a fixed prior, give learned=False too, with its `scale` and `mean_scale`."
            )
        if checked["dof"] <= d - 1:
            raise ValueError(
                f"`dof` is {self.dof}, which makes the prior improper for {d} effects. "
                f"Give more than {d - 1}."
            )
        if checked["dof"] < d - 1 + _LEAST_EXTRA_DOF:
            raise ValueError(
                f"`dof` is {self.dof}, which puts much of the prior on variances too large for "
                f"float64, and would make P(M) wrong. Give at least {d - 1 + _LEAST_EXTRA_DOF}."
            )
        checked["mean"], checked["scale"] = (a if a.ndim else float(a) for a in (mean, scale))
        vars(self).update(checked)

    @classmethod
    def default(cls, stats: Any, max_components: int = MOST_COMPONENTS) -> "Prior":
        """What `prior=None` means: a prior that learns how wide the components are, and how alike.

        It is placed by the spread of the effects in `stats`, and gives the same answer in any
        units. Vary it with `dataclasses.replace`. It stays `learned` unless you say otherwise.
        """
        evidence = getattr(getattr(stats, "core", None), "evidence", None)
        if not isinstance(evidence, Evidence):
            raise not_statistics(stats)
        centre, axes = data_frame(linalg.in_double(evidence))
        dof = len(centre) - 1 + DEFAULT_EXTRA_DOF
        scale = DEFAULT_VARIANCE * dof * axes @ axes.T
        return cls(
            centre,
            DEFAULT_MEAN_SCALE,
            dof,
            scale,
            DEFAULT_WEIGHT_VARIANCE,
            max_components,
            learned=True,
        )


def prior_frame(prior: Prior) -> Frame:
    """Coordinates in which a resolved prior has mean 0 and scale I."""
    return Frame(prior.mean, linalg.cholesky(prior.scale))


def as_scale_matrix(scale: Any, d: int) -> np.ndarray:
    return np.asarray(scale) if np.ndim(scale) == 2 else np.eye(d) * scale
