"""Running NUTS chains side by side."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...base.progress import stage
from ...base.settings import in_float64
from ...base.workers import devices, side_by_side
from ...mixture.gaussian_factors import single, width_for_devices
from ...mixture.initial_mixtures import InitialMixtures
from ...mixture.linalg import Array
from .model import BLOCK, Posterior, compiled, to_sites


class Settings(NamedTuple):
    chains: int
    warmup: int
    draws: int
    target_accept: float


def sample_chains(
    problem: Posterior, m: int, seed: int, settings: Settings
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The model's sites and the sampler's statistics, by chain and draw."""
    chains, warmup, draws, target_accept = settings
    rng = np.random.default_rng(seed)
    starts = InitialMixtures(rng, single(problem.evidence))
    start, advance = compiled(m, warmup, target_accept)
    states, width = [], width_for_devices(problem.evidence)
    places = devices(chains, width)
    with in_float64(width):
        for device in places:
            sites = to_sites(starts.best_clustered(rng, m, tries=8))
            sites = {name: a + 0.1 * rng.standard_normal(a.shape) for name, a in sites.items()}
            placed = jax.device_put(problem, device)
            states.append((start(jax.random.key(int(rng.integers(2**62))), sites, placed), placed))

    def block(c: int) -> Any:
        with in_float64(width):
            state, found = advance(*states[c])
            states[c] = state, states[c][1]
            return jax.device_get(found)

    blocks = -(-(warmup + draws) // BLOCK)
    with stage("starting", "draws") as bar:
        bar.plan("sampling", chains * blocks * BLOCK)
        # NumPyro's handlers are global, so the model must not be traced by two threads at once.
        found = [[block(c) for c in range(chains)]]
        for _ in range(blocks - 1):
            bar.update(chains * BLOCK)
            found.append(side_by_side(block, range(chains)))
    stacked = [jax.tree.map(lambda *a: np.stack(a), *each) for each in found]
    return jax.tree.map(lambda *a: np.concatenate(a, 1)[:, warmup : warmup + draws], *stacked)
