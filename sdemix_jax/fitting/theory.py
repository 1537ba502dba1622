"""The paper's large-sample theory, as quantities to compute for your own design.

A design is given as for `simulate`: an SDE with known parameters, `times`, `x0` and `n`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..base import arguments
from ..base.notes import Note, warn
from ..base.wording import listing
from ..checks.checked_statistics import statistics
from ..estimate.mixture_log_likelihood import log_likelihood
from ..estimate.statistics import Statistics, subject_weights
from ..inference.mle.em import Structure
from ..inference.mle.information import free_directions, information
from ..marginal.euler import euler_residuals
from ..mixture.draws import Draws
from ..mixture.mixture import Mixture
from ..mixture.parameter_table import parameter_index, to_table
from ..model.sde import SDE, require_sde
from ..model.simulation.simulate import simulate
from ..results.relabelling import relabel
from .fit_class import PosteriorFit
from .mle import MLEFit

__all__ = ["expected_information", "kl_divergence", "standardised_posterior"]

_TOO_COARSE = Note(
    "coarse design",
    "The steps of this design are too coarse for the Euler likelihood, so the result is biased.",
    "Use more closely spaced times.",
)


class Estimate(NamedTuple):
    value: float
    error: float  # The Monte Carlo standard error.


def _samples(
    sde: SDE, mixture: Mixture, times: Any, x0: Any, n: int, repeats: int | None, seed: int
) -> Iterator[Statistics]:
    count = (
        -(-20_000 // arguments.whole("n", n))
        if repeats is None
        else arguments.whole("repeats", repeats)
    )
    method, model = None, require_sde(sde).core
    needs_noise = bool(model.process.is_curve) or model.is_still or model.has_family
    noise = model.noise if needs_noise else 0.0
    for each in arguments.generator(seed).integers(2**62, size=count):
        paths = simulate(sde, mixture, times, x0, n, int(each), noise=noise)
        if method is None and (needs_noise or paths.coordinates or not sde.core.process.has_sums):
            method = sde.core.process.method_for_any_steps
        if method is None:
            own = sde.core.values_at(paths.effects, np.arange(n))
            coarseness = euler_residuals(sde.core.process, paths, own)[1].mean()
            method = "exact" if coarseness > 0.02 and sde.core.process.is_linear else "euler"
            if method == "euler" and coarseness > 0.05:
                warn(_TOO_COARSE)
        yield statistics(sde, paths, method, noise, checks=False)


def kl_divergence(
    sde: SDE,
    truth: Mixture,
    other: Mixture,
    times: Any,
    x0: Any,
    n: int,
    *,
    repeats: int | None = None,
    seed: int = 0,
) -> Estimate:
    """The Kullback–Leibler divergence per subject, E[log λ(truth) − log λ(other)] under `truth`.

    The design is simulated `repeats` times; by default enough for 20,000 subjects. Returns
    the `value` and its Monte Carlo `error`.
    """
    ratios = np.concatenate(
        [
            log_likelihood(truth, stats, constant=False, exact=True)
            - log_likelihood(other, stats, constant=False, exact=True)
            for stats in _samples(sde, truth, times, x0, n, repeats, seed)
        ]
    )
    return Estimate(float(ratios.mean()), float(ratios.std() / np.sqrt(len(ratios))))


def expected_information(
    sde: SDE,
    mixture: Mixture,
    times: Any,
    x0: Any,
    n: int,
    *,
    repeats: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The Fisher information of all n subjects, laid out like `MLEFit.information`.

    Its inverse is the covariance to expect of the estimates. It is the mean outer product of
    the scores over `repeats` simulations of the design; by default 20,000 subjects in all.
    """
    table = to_table(mixture.weights, mixture.means, mixture.covariances)
    directions, cells = free_directions(
        len(table), Structure.of(np.zeros(len(sde.names), bool), False)
    )
    samples = _samples(sde, mixture, times, x0, n, repeats, seed)
    mean = np.mean(
        [
            information(table, directions, stats.core.summary, subject_weights(stats))[1]
            for stats in samples
        ],
        0,
    )
    index = parameter_index(len(table), sde.names)[cells]
    return pd.DataFrame(mean, index, index)


def _same_data(first: Statistics, second: Statistics) -> bool:
    """A fit may have refined its factors, but not its exact likelihood."""
    both = [jax.tree.leaves(stats.core.likelihood or stats.u) for stats in (first, second)]
    return len(both[0]) == len(both[1]) and all(map(np.array_equal, *both))


def standardised_posterior(posterior: PosteriorFit, mle: MLEFit) -> pd.DataFrame:
    """The paper's Ψₙ = I^½ (θ − θ̂), one row for each draw; it tends to N(0, I) as n grows.

    θ̂ and the observed information I come from `mle`, and θ from a NUTS or TTMCMC fit of the
    same data, with its components matched to those of θ̂.
    """
    if not isinstance(posterior, PosteriorFit) or not isinstance(mle, MLEFit):
        raise TypeError("Give a NUTS or TTMCMC fit, then a maximum likelihood fit.")
    if not _same_data(posterior.stats, mle.stats):
        raise ValueError("The two fits are of different data. Fit the same statistics with both.")
    if any(mle.core.marks):
        raise ValueError(
            "Psi needs an interior maximum of the full model, but this one has: "
            f"{listing(sorted(set(mle.core.marks) - {''}))}. Use fewer components or more "
            "subjects."
        )
    estimate, cells = mle.mixture, mle.core.directions()[1]
    pivot = Draws(estimate.weights[None], estimate.means[None], estimate.covariances[None])
    draws = posterior.core.labelled(posterior.core.chosen(mle.components))
    tables = to_table(*relabel(draws, mle.stats.core.summary, pivot, keep_pivot=True))
    # The symmetric root of the information scaled to a unit diagonal, so that Ψ has no units.
    size = np.sqrt(np.diag(mle.core.observed))
    values, vectors = np.linalg.eigh(mle.core.observed / np.outer(size, size))
    offsets = (tables - mle.core.table).reshape(len(tables), -1)[:, cells] * size
    return pd.DataFrame(
        offsets @ (vectors * np.sqrt(values)) @ vectors.T, columns=mle.information.columns
    )
