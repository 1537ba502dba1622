"""What only the sigma-point filter can get wrong: too few substeps, divergence, idle effects."""

import numpy as np
from jaxtyping import Float

from ..base.notes import Note
from ..base.subsampling import every_kth
from ..base.wording import counted, listing, picked
from ..data.paths import Paths
from ..marginal.integration import IMPOSSIBLE
from ..marginal.likelihood import Likelihood
from ..marginal.sigma_point_block import with_substep
from ..marginal.sigma_points import MOST_SUBSTEPS
from ..mixture.finite_differences import slopes_of
from ..mixture.linalg import Array
from ..model.parameters import EFFECT, LOG_SIGMA, SIGMA
from .problem import Problem

_MOST = 60  # Subjects that are looked at.
_STEP_ERROR = 0.004  # In a subject's log-likelihood, from halving the substeps.
_ROUGH = Note(
    "rough filter",
    f"The filter's likelihood still changes at {MOST_SUBSTEPS} substeps between points, so the "
    "estimates may be off. The SDE is very stiff, or jumps in time.",
    "Smooth it, or leave out the fastest of its terms.",
)


def _sample(likelihood: Likelihood) -> Array:
    return every_kth(np.flatnonzero(likelihood.steps), _MOST)


def enough_substeps(
    likelihood: Likelihood, parameters: Float[Array, "n P"], paths: Paths
) -> tuple[float, list[Note]]:
    """The longest substep at which halving changes little, at each subject's parameters."""
    index, gaps = _sample(likelihood), np.concatenate([np.diff(t) for t in paths.times])

    def log_densities(substep: float) -> Array:
        with np.errstate(all="ignore"):
            part = with_substep(likelihood, substep).take(index)
            return part.quadratic(parameters[index, None]).maximum

    substep, before = float(gaps.max()), log_densities(gaps.max())
    while substep > np.median(gaps) / MOST_SUBSTEPS:
        after = log_densities(substep / 2)
        # Against a poor fit's own size, which no number of substeps will mend.
        allowed = _STEP_ERROR * max(1.0, np.nanstd(after) / 10 if np.isfinite(after).all() else 1.0)
        if np.abs(np.nan_to_num(after - before, nan=1.0)).mean() < allowed:
            return substep, []
        substep, before = substep / 2, after
    return substep, [_ROUGH]


def require_finite(log_densities: Array, paths: Paths, when: str) -> None:
    if not (fine := np.nan_to_num(log_densities, nan=-np.inf) > IMPOSSIBLE).all():
        who = picked(paths.subjects, ~fine)
        raise ValueError(
            f"The filter diverges for {counted(len(who), 'subject')} ({listing(who)}) {when}: the "
            "drift or the diffusion is undefined, 0 or explosive along the path. Check the SDE and "
            "its rough effects, make it with positive=True if it must stay above 0, or remove "
            "those subjects."
        )


def require_identified(problem: Problem) -> None:
    """If some change of the parameters moves no innovation, no such data will settle it."""
    model, likelihood, unknowns = problem.model, problem.likelihood, problem.unknowns
    layout, free = likelihood.layout, {*unknowns.shared, *likelihood.random}
    places = sorted(free & {*layout.section(EFFECT), *layout.places(SIGMA, LOG_SIGMA)})
    if len(model.process.blocks) > 1:
        return
    if not places:
        return
    part = likelihood.take(_sample(likelihood))
    steps = np.eye(likelihood.layout.size)[places] * unknowns.scales
    # Off the rough values, which may be special: a factor of 0 hides what it multiplies.
    centre = part.known[:, None] + np.sin(1.0 + np.arange(len(places))) @ steps / 20
    # Random effects differ between subjects, which can tell shared ones apart. Their spread is
    # unknown too, so it must not be able to stand in for one.
    random = [k for k, j in enumerate(places) if j in likelihood.random]
    random = random if len(centre) > 2 * len(random) + 2 else []
    own = np.random.default_rng(0).normal(size=(len(centre), len(random)))
    centre = centre + (own @ steps[random] / 20)[:, None]

    def innovations(step: Array) -> Array:
        return part.innovations(centre[:, 0] + step)[0].points

    slopes = slopes_of(innovations, steps, 1e-4)
    slopes, lengths = np.nan_to_num(slopes, posinf=0, neginf=0), part.blocks[0].rows.lengths
    spreads = [slopes[k] * column.repeat(lengths) for k in random for column in own.T]
    places += [places[k] for k in random for _ in random]
    slopes = np.reshape([*slopes, *spreads], (len(places), -1))
    sizes = np.linalg.norm(slopes, axis=1)
    is_unscaled = np.isin(places, likelihood.linear)  # Their steps may be in any unit.
    idle = sizes <= 1e-7 * max(sizes[~is_unscaled].max(initial=0), 1e-3) * ~is_unscaled
    if not idle.any():
        values, vectors = np.linalg.eigh((slopes / sizes[:, None]) @ (slopes / sizes[:, None]).T)
        idle = (np.abs(vectors[:, values < 1e-11]) > 0.05).any(1)
    if idle.any():
        names = map(layout.name_at, sorted(set(picked(places, idle))))
        who = [(SIGMA if name == LOG_SIGMA else name).word for name in names]
        why = "they act only together, or not at all. Replace them by fewer effects."
        if len(who) == 1:
            why = "it has no influence on the paths. Remove it, or give it a rough value at which "
            why += "it matters."
        raise ValueError(f"The data cannot identify {listing(who, 20)}: {why}")
