"""`fit_mle`: maximum likelihood at a fixed number of components, with its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.notes import Note, Phrase, option, spell, warn
from ..base.progress import stage
from ..base.wording import counted
from ..data.paths import is_weighted
from ..estimate.guard import FitInput
from ..estimate.mixture_log_likelihood import data_log_density
from ..estimate.statistics import (
    Statistics,
    log_constants,
    model_and_paths,
    require_statistics,
    subject_weights,
)
from ..inference.mle.boundary import examine
from ..inference.mle.information import free_directions, information
from ..inference.mle.multistart import Multistart
from ..inference.mle.normal_approximation import approximate_draws, error_root
from ..inference.prior import MOST_COMPONENTS
from ..mixture.mixture import Mixture
from ..mixture.parameter_table import from_table, parameter_index, to_table
from ..results.mle import MLEResult
from ..results.stored_result import TTMCMC
from .adjusted import with_covariates
from .fit_class import Fit
from .guarded import guarded
from .mle_options import multistart_of

_SINGULAR = Note(
    "singular information",
    "The information is singular: the data cannot tell some parameters apart, so no standard "
    "errors are given.",
    "Use fewer components or more subjects, or subtract a baseline from values that vary little "
    "about a large one.",
)
_NO_ERRORS = Note(
    "no standard errors",
    spell(
        "With no standard errors, the intervals of ",
        Phrase("effects(), density() and predict()", "effects, densities and forecasts"),
        " leave out the uncertainty of the mixture, and are too narrow.",
    ),
    spell("Use ", TTMCMC, " for those."),
)
_NOT_CONVERGED = Note(
    "not converged",
    "The optimiser stopped before it converged.",
    "Use fewer components, or ",
    Phrase("method='lbfgs' with more starts.", "more --starts."),
)


@dataclass(frozen=True, eq=False, repr=False)
class MLEFit(Fit):
    """The mixture of highest likelihood. See `fit_mle`.

    Memberships, effects and forecasts average over the estimate's normal approximation.
    """

    core: MLEResult

    @property
    def log_likelihood(self) -> float:
        """The sum of `log_likelihood(…, exact=True)` at the maximum."""
        return self.core.log_likelihood + self.core.ratio_to_density

    @cached_property
    def data_log_likelihood(self) -> float:
        """The log density of the observations at the maximum, with all constants.

        It is given the first points, unless the start is random or stationary.
        """
        if self.stats.core.log_constants is None:
            model_and_paths(self.stats)  # It refuses U and V alone, which have no such density.
        return data_log_density(self.stats, from_table(self.core.table, len(self.stats.names)))

    @property
    def starts(self) -> int:
        """How many starts were tried."""
        return self.core.starts

    @property
    def starts_at_best(self) -> int:
        """How many starts came within 0.01 of the maximum."""
        return self.core.starts_at_best

    @property
    def boundary(self) -> list[str]:
        """In words, each way in which the maximum lies on an edge."""
        return self.core.boundary

    @property
    def mixture(self) -> Mixture:
        """The estimate."""
        return Mixture(*from_table(self.core.table, len(self.core.fixed)))

    @property
    def parameters(self) -> int:
        """How many parameters are free: the mixture's, and all that `statistics` estimated."""
        sde = self.stats.sde
        return len(self.core.observed) + (0 if sde is None else sde.core.estimated_count)

    @property
    def aic(self) -> float:
        """−2 log-likelihood + 2 · parameters."""
        return -2 * self.log_likelihood + 2 * self.parameters

    @property
    def bic(self) -> float:
        """−2 log-likelihood + parameters · log(subjects that have at least one step).

        Under sampling weights, the subjects count as their effective size, here and in the sum.
        """
        size = subject_weights(self.stats) @ (self.stats.core.evidence.rank() > 0)
        return -2 * self.log_likelihood + self.parameters * float(np.log(size))

    @property
    def information(self) -> pd.DataFrame:
        """The observed Fisher information of the mixture's free parameters: minus the Hessian."""
        index = parameter_index(self.components, self.stats.names)[self.core.directions()[1]]
        return pd.DataFrame(self.core.observed.copy(), index, index)

    def summary(
        self, components: int | None = None, *, level: float = 0.95, sandwich: bool = False
    ) -> pd.DataFrame:
        """Each component's weight, means, standard deviations and correlations.

        Intervals are normal on the logit, plain, log and atanh scales, so they stay in range.
        `sandwich=True` gives errors that hold even if the components are not normal, and is implied
        by sampling weights. Where no error exists it is <NA>, and `note` says why.
        """
        warn(*self.core.overlap(self.core.chosen(components)))
        return self.core.summary(self.components, level, sandwich)


def fit_mle(
    stats: Statistics,
    components: int,
    *,
    covariance: str = "full",
    fixed: Sequence[str | int] | str | None = None,
    method: str = "lbfgs",
    starts: int | None = None,
    seed: int = 0,
) -> MLEFit:
    """Maximise Σ log λᵢ over mixtures of a given size, from many starts.

    Args:
        covariance: "full"; "diagonal" for effects that are uncorrelated within components; or
            "equal" for one covariance that all components share.
        fixed: effects, by name or position, that have one value for all subjects.
        method: "lbfgs" (optax, after a few EM steps) or "em".
        starts: by default 4 to 160: more for more components, fewer for many subjects.
    """
    stats = require_statistics(stats)
    fit = quiet_fit(
        stats, components, multistart_of(stats, covariance, fixed, method, starts), seed
    )
    warn(*fit.core.own_warnings(), *fit.core.overlap(fit.components))
    return fit


@stage("fitting")
def quiet_fit(stats: Statistics, components: int, search: Multistart, seed: int) -> MLEFit:
    m = arguments.whole("components", components, most=MOST_COMPONENTS)
    seed = arguments.whole("seed", seed, 0)
    fit = partial(_fit, m, search, seed)
    return MLEFit(with_covariates(lambda own: guarded(fit, FitInput(own)), stats))


def _fit(m: int, search: Multistart, seed: int, data: FitInput) -> MLEResult:
    stats, rng = data.stats, np.random.default_rng(seed)
    evidence, d, informed = stats.core.summary, len(stats.names), stats.core.informed
    if m > informed or (m > 1 and search.fixed.all()):
        few = f"the data have {counted(informed, 'subject')}"
        cause = few if m > informed else "every effect is fixed"
        raise ValueError(f"Cannot fit {m} components when {cause}. Use fewer components.")
    counts = subject_weights(stats)
    best, reached = search.maximise(rng, evidence, counts, m)
    structure = search.structure
    edge = examine(to_table(*best.parts), evidence, counts, structure, stats.names)
    directions, cells = free_directions(m, structure)
    observed, products = map(np.nan_to_num, information(edge.table, directions, evidence, counts))
    marks = edge.marks.ravel()
    meat = products if is_weighted(stats.paths) else None
    root = error_root(observed, directions, cells, marks != "", meat)
    notes = [_on_boundary(edge.notes)] if edge.notes else []
    if root.shape[1] < (marks[cells] == "").sum():
        marks[marks == ""] = "singular information"
        notes.append(_SINGULAR)
    if (marks != "").all():
        notes.append(_NO_ERRORS)
    if informed < 2 * len(cells):
        problem = (
            f"There are few subjects ({informed}) for {len(cells)} parameters, so errors from "
            "the normal approximation are unreliable."
        )
        notes.append(Note("few subjects", problem, "Simplify the model, or use ", TTMCMC, "."))
    if not best.converged:
        notes.append(_NOT_CONVERGED)
    at_best = int((reached > best.log_likelihood - 0.01).sum())
    if at_best == 1 < len(reached):
        problem = (
            f"Only one of {len(reached)} starts reached this maximum, so a higher one may exist."
        )
        notes.append(Note("lone maximum", problem, "Raise ", option("starts"), "."))
    total = best.log_likelihood
    if stats.core.likelihood is not None:
        total = data_log_density(stats, from_table(edge.table, d)) - counts @ log_constants(stats)
    return MLEResult(
        stats,
        seed,
        [*stats.warnings, *notes],
        approximate_draws(rng, edge, root, structure),
        float(total + counts @ stats.core.constant),
        len(reached),
        at_best,
        edge.notes,
        edge.table,
        marks.tolist(),
        search.fixed,
        search.diagonal,
        search.equal,
        observed,
        products,
    )


def _on_boundary(ways: list[str]) -> Note:
    problem = (
        f"The maximum lies on the boundary: {'; '.join(ways)}. No standard error "
        "exists there, and any others assume the boundary."
    )
    simpler = spell("fewer components, ", option("covariance", "diagonal"), ", ", option("fixed"))
    return Note("boundary", problem, "Simplify the model (", simpler, "), or use ", TTMCMC, ".")
