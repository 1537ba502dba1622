"""`fit_nuts`: the posterior at a fixed number of components."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..data import arguments
from ..inference import nuts
from ..inference.information import parameter_names, to_table
from ..inference.starts import Starts
from ..mixture.linalg import Array
from ..mixture.prior import MOST_COMPONENTS, Prior, resolve_prior
from ..mixture.statistics import Statistics, require_statistics
from . import arviz_bridge
from .draws import Draws
from .labels import relabel
from .posterior import PosteriorFit, convergence_notes, data_notes, width_notes
from .workers import Workers, devices

_MOST_POINTWISE = 5 * 10**7


@dataclass(frozen=True, eq=False, repr=False)
class NUTSFit(PosteriorFit):
    """The posterior over mixtures of one size, relabelled. See `fit_nuts`."""

    method = "nuts"

    _sample_stats: dict[str, Array]

    @property
    def components(self) -> int:
        """M, as it was given."""
        return int(self._draws.weights.shape[1])

    @property
    def divergences(self) -> int:
        """How many transitions diverged after warm-up."""
        return int(self._sample_stats["diverging"].sum())

    def to_arviz(self, *, log_likelihood: bool | None = None) -> Any:
        """The relabelled draws for ArviZ: an `InferenceData` for 0.x, a `DataTree` for 1.x.

        The pointwise log-likelihoods that `az.loo` needs are included unless they would
        exceed 400 MB; `log_likelihood` overrides that.
        """
        if log_likelihood is None:
            log_likelihood = len(self.stats) * len(self._draws.weights) <= _MOST_POINTWISE
        pointwise = self._pointwise(self._draws, self._chains) if log_likelihood else {}
        return arviz_bridge.container(self._arviz_groups() | pointwise)

    def _arviz_groups(self) -> dict[str, Any]:
        return {
            "posterior": self._component_dataset(self._draws, self._chains),
            "sample_stats": arviz_bridge.dataset(
                {name: ((), a) for name, a in self._sample_stats.items()}
            ),
        }

    def _headline(self) -> str:
        return (
            f"NUTS fit of {arguments.counted(len(self.stats), 'subject')} with "
            f"{arguments.counted(self.components, 'component')} ({self._chains} × "
            f"{len(self._draws.weights) // self._chains:,} draws, {self.divergences} divergent)"
        )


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
    stats, m = (
        require_statistics(stats),
        arguments.whole("components", components, most=MOST_COMPONENTS),
    )
    seed, chains = arguments.whole("seed", seed, 0), arguments.whole("chains", chains)
    draws, warmup = arguments.whole("draws", draws, 8), arguments.whole("warmup", warmup)
    target_accept = arguments.number("target_accept", target_accept, above=0, below=1)
    prior = resolve_prior(prior, stats)
    sites, facts = _sample(
        nuts.Problem.of(stats, prior), m, seed, chains, warmup, draws, target_accept, progress
    )

    weights, *shapes = nuts.from_sites(
        {name: a.reshape(-1, *a.shape[2:]) for name, a in sites.items()}
    )
    sample = Draws(weights, *prior._frame().outward(*shapes))
    sample = relabel(sample, stats._evidence, sample.take([facts["lp"].argmax()]))
    table = to_table(*sample).reshape(chains, draws, m, -1)
    diagnostics = {
        f"{name} of component {k + 1}": [
            arviz_bridge.r_hat(table[..., k, j]),
            arviz_bridge.ess(table[..., k, j]),
        ]
        for k in range(m)
        for j, name in enumerate(parameter_names(stats.names))
    }
    fewer = "The data may not support so many components: fit_ttmcmc weighs that for you." * (m > 1)
    notes = data_notes(stats, m) + convergence_notes(
        diagnostics, f"Use more draws. {fewer}".strip()
    )
    notes += width_notes(stats, prior, sample.take([facts["lp"].argmax()]))
    if diverged := int(facts["diverging"].sum()):
        notes.append(
            f"{diverged:,} of {chains * draws:,} transitions were divergent, so part of the "
            "posterior may have "
            f"been missed. Raise target_accept towards 0.99. {fewer}".strip()
        )
    fit = NUTSFit(stats, seed, [*stats.warnings, *notes], sample, prior, chains, diagnostics, facts)
    arguments.warn(notes + fit._overlap(m))
    return fit


def _sample(
    problem: nuts.Problem,
    m: int,
    seed: int,
    chains: int,
    warmup: int,
    draws: int,
    target_accept: float,
    progress: bool | None,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The model's sites and the sampler's statistics, by chain and draw."""
    rng = np.random.default_rng(seed)
    starts = Starts(rng, problem.evidence)
    start, advance = nuts.compiled(m, warmup, target_accept)
    states = []
    with jax.enable_x64(True):
        for device in devices(chains):
            sites = nuts.to_sites(starts.best_clustered(rng, m, tries=8))
            sites = {name: a + 0.1 * rng.standard_normal(a.shape) for name, a in sites.items()}
            placed = jax.device_put(problem, device)
            states.append((start(jax.random.key(int(rng.integers(2**62))), sites, placed), placed))

    def block(c: int) -> Any:
        with jax.enable_x64(True):
            state, found = advance(*states[c])
            states[c] = state, states[c][1]
            return jax.device_get(found)

    blocks = -(-(warmup + draws) // nuts.BLOCK)
    with Workers(progress, "draw") as workers:
        workers.plan("sampling", chains * blocks * nuts.BLOCK)
        # NumPyro's handlers are global, so the model must not be traced by two threads at once.
        first = [block(c) for c in range(chains)]
        found = [
            first,
            *(workers.each(block, range(chains), chains * nuts.BLOCK) for _ in range(blocks - 1)),
        ]
    stacked = [jax.tree.map(lambda *a: np.stack(a), *each) for each in found]
    return jax.tree.map(lambda *a: np.concatenate(a, 1)[:, warmup : warmup + draws], *stacked)
