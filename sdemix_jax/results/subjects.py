"""What a sample of mixtures says about each subject's effects, with no need for labels."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr, ndtri

from ..base.progress import stage
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import Factors, Summary, as_factors, work
from ..mixture.likelihood import effect_given_component, log_terms, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Parts

_CHOSEN, _CHOSEN_IN_ALL = 4, 160  # Pairs of a factor and a component: for each draw, and at least.


def conditionals(
    draws: Draws, chunk: Summary
) -> tuple[Float[Array, "n S K"], Float[Array, "n S K d"], Float[Array, "n S K d d"]]:
    """Each subject's posterior under each draw, for one of `draws.chunks`.

    That is a normal mixture: weights, means and square roots of the covariances.
    """
    if isinstance(chunk, Factors):
        return _chosen_terms(draws, chunk)
    with np.errstate(all="ignore"):
        means, roots = effect_given_component(chunk.take((slice(None), None, None)), *draws[1:])
    shares = draws.evaluate(chunk)[1].swapaxes(0, 1)
    live = shares > 1e-12  # What is left of an enormous, empty component is rounding error.
    means, roots = np.where(live[..., None], means, 0), np.where(live[..., None, None], roots, 0)
    return shares * live, means, roots


def _chosen_terms(draws: Draws, factors: Factors) -> tuple[Array, Array, Array]:
    """As `conditionals`, with a few equally likely pairs of a factor and a component for each draw.

    They lie at evenly spaced quantiles, which shift from draw to draw by the golden ratio.
    """
    size, owners, n = len(draws.weights), factors.owners, len(factors.single.y)
    count = max(_CHOSEN, _CHOSEN_IN_ALL // size)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(log_terms(factors, *draws), nan=-np.inf, neginf=-np.inf)
        totals = normalise(linalg.transpose(factors.log_totals(terms)))[0]
        shares = linalg.transpose(np.exp(terms - totals[:, None, owners]))
    # Each subject's shares sum to 1, so one running total serves all subjects and draws.
    offsets = ((np.arange(size) * 0.6180339887 + 0.5) % 1)[:, None] + np.arange(count)
    quantiles = np.clip(offsets / count, 1e-6, 1 - 1e-6)
    wanted = np.arange(n)[:, None, None] + n * np.arange(size)[:, None] + quantiles
    draw, term, k = np.unravel_index(np.searchsorted(np.cumsum(shares), wanted), shares.shape)
    means, roots = effect_given_component(factors.terms.take(term), *draws.take((draw, k))[1:])
    return np.full(wanted.shape, 1 / count), means, roots


@stage("estimating each subject's effects")
def effect_quantiles(
    draws: Draws, evidence: Summary, probabilities: Array
) -> Float[Array, "n d Q"]:
    """Posterior quantiles of every subject's effects."""
    if isinstance(evidence, Factors):  # The more subjects, the less the draws differ.
        draws = draws.thinned(int(np.clip(8_000_000 // work(evidence), 8, 300)))

    def quantiles(shares: Array, means: Array, factors: Array) -> Array:
        d, used = means.shape[-1], shares.any(0)
        weights = shares[:, used] / shares.shape[1]
        centres, spreads = means[:, used], np.sqrt((factors[:, used] ** 2).sum(-1))
        table = [
            mixture_quantiles(weights, centres[..., j], spreads[..., j], probabilities)
            for j in range(d)
        ]
        return np.stack(table, 1)

    return draws.by_subject(lambda chunk: quantiles(*conditionals(draws, chunk)), evidence)


def mixture_quantiles(
    weights: Array, centres: Array, spreads: Array, probabilities: Sequence[float]
) -> Float[Array, "rows Q"]:
    """Of each row's normal mixture."""
    # Far-out terms of negligible weight would only slow the bisection.
    negligible = min(min(p, 1 - p) for p in probabilities) / 2
    rows, bounds = np.arange(len(weights)), []
    for sign in (-1, 1):
        edges = sign * centres + 5 * spreads
        order = np.argsort(edges, 1)
        enough = np.cumsum(np.take_along_axis(weights, order, 1), 1) > 1 - negligible
        bounds.append(sign * edges[rows, order[rows, enough.argmax(1)]])
    return np.column_stack([_quantile(weights, centres, spreads, p, bounds) for p in probabilities])


def _quantile(
    weights: Array, centres: Array, spreads: Array, p: float, bounds: list[Array]
) -> Float[Array, " rows"]:
    """Newton's method, with bisection whenever it strays."""
    (low, high), rows = np.array(bounds), np.arange(len(weights))
    with np.errstate(all="ignore"):  # The first guess is that of one normal.
        mean = (weights * centres).sum(1)
        variance = (weights * ((centres - mean[:, None]) ** 2 + spreads**2)).sum(1)
        x, tolerance = mean + ndtri(p) * np.sqrt(variance), 1e-7 * (high - low)
    x = np.where((x > low) & (x < high), x, (low + high) / 2)
    spreads = np.maximum(spreads, tolerance[:, None] + 1e-150)
    for _ in range(40):
        z = np.clip((x[rows, None] - centres[rows]) / spreads[rows], -30, 30)
        excess = (weights[rows] * ndtr(z)).sum(1) - p
        slope = (weights[rows] * np.exp(-0.5 * z * z) / spreads[rows]).sum(1) / np.sqrt(2 * np.pi)
        low[rows], high[rows] = (
            np.where(excess < 0, x[rows], low[rows]),
            np.where(excess < 0, high[rows], x[rows]),
        )
        new = x[rows] - excess / np.maximum(slope, 1e-300)
        is_inside = (new >= low[rows]) & (new <= high[rows])
        x[rows] = np.where(is_inside, new, (low[rows] + high[rows]) / 2)
        is_close = is_inside & (np.abs(excess) < 1e-4)  # Newton's step has squared that.
        rows = rows[~is_close & (high[rows] - low[rows] > tolerance[rows])]
        if not len(rows):
            break
    return x


def same_component(draws: Draws, evidence: Summary) -> Float[Array, "n n"]:
    """The chance that two subjects share a component."""
    shares = draws.memberships_by_draw(evidence).swapaxes(0, 1)
    flat = shares.reshape(len(shares), -1)
    together = np.minimum(flat @ flat.T / len(draws.weights), 1.0)
    np.fill_diagonal(together, 1.0)
    return together


def typical_effects(draws: Draws, evidence: Summary) -> Float[Array, "2 n d"]:
    """Each subject's posterior mean, and a typical spread around it."""
    draws = draws.thinned(20)

    def medians(chunk: Summary) -> Array:
        shares, means, roots = conditionals(draws, chunk)
        both = np.stack([means, np.sqrt((roots**2).sum(-1))])
        return np.median((shares[..., None] * both).sum(3), 2)

    return draws.by_subject(medians, evidence, 1)


def drawn_effects(
    rng: np.random.Generator, parts: Parts, summary: Summary
) -> tuple[Float[Array, "n d"], Int[Array, " n"]]:
    """One draw of each subject's effects and component, from its posterior under one mixture."""
    factors = as_factors(summary)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(log_terms(factors, *parts), nan=-np.inf)
    terms += rng.gumbel(size=terms.shape)  # The largest is then a draw.
    chosen = np.lexsort((-terms.max(0), factors.owners))[factors.begins()]
    k = terms.argmax(0)[chosen]
    means, roots = effect_given_component(factors.terms.take(chosen), parts[1][k], parts[2][k])
    return means + linalg.matvec(roots, rng.standard_normal(means.shape)), k
