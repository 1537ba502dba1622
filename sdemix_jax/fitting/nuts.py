"""`fit_nuts`: the posterior at a fixed number of components."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ..base import arguments
from ..base.notes import Note, Phrase, spell, warn
from ..base.progress import bars
from ..estimate.guard import FitInput
from ..estimate.statistics import Statistics, require_statistics, subject_weights
from ..inference import arviz_bridge
from ..inference.diagnostics import convergence_notes, data_notes, width_notes
from ..inference.nuts.model import Posterior, from_sites
from ..inference.nuts.run import Settings, sample_chains
from ..inference.prior import MOST_COMPONENTS, Prior, prior_frame
from ..mixture.draws import Draws
from ..mixture.parameter_table import parameter_names, to_table
from ..results.arviz_groups import for_arviz
from ..results.nuts import NUTSResult
from ..results.relabelling import relabel
from ..results.stored_result import TTMCMC
from .adjusted import with_covariates
from .fit_class import PosteriorFit
from .guarded import guarded
from .priors import resolve_prior

_MOST_POINTWISE = 5 * 10**7


@dataclass(frozen=True, eq=False, repr=False)
class NUTSFit(PosteriorFit):
    """The posterior over mixtures of one size, relabelled. See `fit_nuts`."""

    core: NUTSResult

    @property
    def divergences(self) -> int:
        """How many transitions diverged after warm-up."""
        return self.core.divergences

    def to_arviz(self, *, log_likelihood: bool | None = None, predictive: bool = False) -> Any:
        """The relabelled draws for ArviZ: an `InferenceData` for 0.x, a `DataTree` for 1.x.

        The pointwise log-likelihoods that `az.loo` needs are included unless they would
        exceed 400 MB; `log_likelihood` overrides that. `predictive=True` keeps at most 1,000 draws,
        and adds the data and a replicate for each. The mixture's draws are given what subjects
        share, so their intervals can be narrower than those of `summary`. What is shared is drawn
        from its normal approximation.
        """
        if log_likelihood is None:
            log_likelihood = len(self.stats) * len(self.core.draws.weights) <= _MOST_POINTWISE
        groups = self.core.arviz_groups()
        return for_arviz(self.core, groups, self.core.draws, log_likelihood, predictive)


def fit_nuts(
    stats: Statistics,
    components: int,
    prior: Prior | None = None,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    *,
    warmup: int = 1000,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> NUTSFit:
    """Sample `numpyro_model` with NumPyro's NUTS, then relabel the draws.

    Args:
        prior: None means `Prior.default(stats)`. Its `max_components` plays no part.
        draws, warmup: for each chain.
        target_accept: nearer to 1 takes smaller steps, with fewer divergences.
        progress: whether to show a bar; by default in terminals and notebooks.
    """
    stats = require_statistics(stats)
    m = arguments.whole("components", components, most=MOST_COMPONENTS)
    seed, chains = arguments.whole("seed", seed, 0), arguments.whole("chains", chains)
    draws, warmup = arguments.whole("draws", draws, 8), arguments.whole("warmup", warmup)
    target_accept = arguments.number("target_accept", target_accept, above=0, below=1)
    settings = Settings(chains, warmup, draws, target_accept)
    fit = partial(_fit, m, resolve_prior(prior, stats), seed, settings)
    with bars(progress):
        result = with_covariates(lambda own: guarded(fit, FitInput(own)), stats)
    warn(*result.own_warnings(), *result.overlap(m))
    return NUTSFit(result)


def _fit(m: int, prior: Prior, seed: int, settings: Settings, data: FitInput) -> NUTSResult:
    stats = data.stats
    sites, facts = sample_chains(
        Posterior.of(stats.core.summary, subject_weights(stats), prior), m, seed, settings
    )
    chains, draws = settings.chains, settings.draws

    weights, *shapes = from_sites({name: a.reshape(-1, *a.shape[2:]) for name, a in sites.items()})
    sample = Draws(weights, *prior_frame(prior).outward(*shapes))
    sample = relabel(sample, stats.core.summary, sample.take([facts["lp"].argmax()]))
    table = to_table(*sample).reshape(chains, draws, m, -1)
    diagnostics = {
        f"{name} of component {k + 1}": [
            arviz_bridge.r_hat(table[..., k, j]),
            arviz_bridge.ess(table[..., k, j]),
        ]
        for k in range(m)
        for j, name in enumerate(parameter_names(stats.names))
    }
    fewer = spell(" The data may not support so many components: ", TTMCMC, " weighs that for you.")
    fewer = fewer if m > 1 else spell()
    notes = data_notes(stats.core.evidence, m)
    notes += convergence_notes(diagnostics, spell("Use more draws.", fewer))
    notes += width_notes(stats.core.evidence, prior, sample.take([facts["lp"].argmax()]))
    if diverged := int(facts["diverging"].sum()):
        notes.append(
            Note(
                "divergences",
                f"{diverged:,} of {chains * draws:,} transitions were divergent, so part of the "
                "posterior may have been missed.",
                "Raise ",
                Phrase("target_accept", "--target-accept"),
                " towards 0.99.",
                fewer,
            )
        )
    return NUTSResult(
        stats, seed, [*stats.warnings, *notes], sample, prior, chains, diagnostics, facts
    )
