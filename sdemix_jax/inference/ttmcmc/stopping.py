"""When the transdimensional sampler has run long enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...base.progress import Stage
from ...mixture.linalg import Array
from .. import arviz_bridge
from ..diagnostics import LARGEST_R_HAT, LEAST_ESS
from .chain import step_cost
from .kernel import BLOCK_STEPS
from .run import Run

# Monte Carlo errors of a probability.
TOLERANCE = 0.005  # Two of these are ±0.01.
ENOUGH = 0.015  # About that of the thousand draws in which groups are counted.
_NEGLIGIBLE = 0.003  # So small that the diagnostics of M say nothing more.
# The work of each chain, in the units of `step_cost`.
_FOR_PRECISION = 4e5  # Beyond it, a default run aims at `ENOUGH`.
_FOR_COMPONENTS = 1.5e6  # Beyond it, settled groups will do.
_FOR_GROUPS = 8e6  # There a default run ends.
_FOR_A_TOLERANCE = 6e7  # And there any other.
_NEARLY_AGREED = 1.05  # The largest R-hat, other than that of M, beside settled groups.
_FIRST_DRAWS = 500  # Of each chain, before the rule is first consulted.
_MOST_KEPT = 25_000  # Draws of each chain. Beyond that, every other one is dropped.
_MOST_JUDGED = 1250  # Draws of each chain that the rank-based diagnostics see: ample for LEAST_ESS.


class Stop(NamedTuple):
    errors: Array  # Of P(M), for M from 1.
    diagnostics: dict[str, list[float]]
    wanted: float = np.inf  # The error that the run aimed at when it stopped.
    steps: int = 0  # That each chain had then taken.
    only_groups: bool = False  # Whether it stopped because they had settled, although M had not.

    @property
    def nearly_agrees(self) -> bool:
        """Whether the chains do, in all but M."""
        r_hats = (r for name, (r, _) in self.diagnostics.items() if name != "components")
        return max(r_hats) <= _NEARLY_AGREED

    def weighed(self) -> dict[str, list[float]]:
        """The diagnostics that count. When M hardly leaves one value, its R-hat and ESS describe a
        few rare visits, and say nothing once P(M) is known as well as this."""
        is_known = self.errors.max() <= _NEGLIGIBLE and self.diagnostics["components"][0] < 1.1
        return {
            name: v for name, v in self.diagnostics.items() if name != "components" or not is_known
        }


def probability_errors(counts: Array) -> Array:
    """The Monte Carlo standard error of each number's share, from the ESS of its own indicator."""
    shares = np.bincount(counts.ravel())[1:] / counts.size
    sizes = [arviz_bridge.ess(counts == m, "mean") for m in range(1, len(shares) + 1)]
    # A number that was always or never seen is still uncertain by about one draw.
    return np.maximum(np.sqrt(shares * (1 - shares) / sizes), 1 / counts.size)


def judge(run: Run, errors: Array = None) -> Stop:
    counts = run.record.counts
    errors = probability_errors(counts) if errors is None else errors
    diagnostics = {
        "components": [arviz_bridge.r_hat(counts, "split"), arviz_bridge.ess(counts, "mean")]
    }
    stride = -(-counts.shape[1] // _MOST_JUDGED)
    record = run.record.at(slice(None, None, stride))
    densities = run.draws(record).density(run.points).T
    quantities: dict[str, Any] = {"log_likelihood": record.log_likelihoods}
    quantities |= {
        f"density[{g}]": values.reshape(record.counts.shape) for g, values in enumerate(densities)
    }
    if not run.target.subjects:  # It is rounding error then.
        quantities["log_likelihood"] = np.zeros(record.counts.shape)
    for name, values in quantities.items():
        diagnostics[name] = [arviz_bridge.r_hat(values), arviz_bridge.ess(values)]
    return Stop(errors, diagnostics)


def _limit(run: Run, has_tolerance: bool) -> int:
    work = _FOR_A_TOLERANCE if has_tolerance else _FOR_GROUPS
    return int(np.clip(work / step_cost(run.target), 4 * _FIRST_DRAWS * run.thin, 1e7))


def sample_until(
    run: Run,
    bar: Stage,
    tolerance: float | None,
    limit: int | None,
    groups_settled: Callable[[Run], bool],
) -> Stop:
    """Until every P(M) has at most this Monte Carlo error and the diagnostics pass.

    With no tolerance, less is asked as the work grows. With no limit, a run goes beyond the usual
    one only while a tolerance is within reach.
    """
    may_give_up, limit = limit is None, limit or _limit(run, tolerance is not None)
    begun, more, cost = run.steps, _FIRST_DRAWS, step_cost(run.target)
    while True:
        run.sample(bar, max(8, min(more, (begun + limit - run.steps) // run.thin)))
        counts, work = run.record.counts, (run.steps - begun) * cost
        spent, size = run.steps + run.thin > begun + limit, counts.shape[1]
        wanted = tolerance or (TOLERANCE if work < _FOR_PRECISION else ENOUGH)
        # The cheap test first: the full one waits until this one passes.
        errors = probability_errors(counts)
        shortfall = (errors.max() / wanted) ** 2
        disagree = arviz_bridge.r_hat(counts, "split") > 1.1
        may_settle = tolerance is None and work >= _FOR_COMPONENTS
        is_late = may_give_up and run.steps - begun + run.thin > _limit(run, False)
        is_due = shortfall <= 1 or spent or is_late
        if is_due or may_settle:
            verdict = judge(run, errors)._replace(wanted=wanted, steps=run.steps - begun)
        if is_due:
            r_hat, ess = np.array(list(verdict.weighed().values())).T
            if shortfall <= 1 and r_hat.max() <= LARGEST_R_HAT and ess.min() >= LEAST_ESS:
                return verdict
            shortfall, disagree = (
                max(1.5, shortfall, LEAST_ESS / ess.min()),
                bool(r_hat.max() > 1.1),
            )
        if may_settle and verdict.nearly_agrees and groups_settled(run):
            return verdict._replace(only_groups=True)
        if spent or (is_late and (disagree or shortfall * (run.steps - begun) > limit)):
            return verdict
        more = int(size * np.clip(1.15 * shortfall - 1, 0.25, 1 if disagree else 3))
        if tolerance is None:  # Not far past the point at which less is asked.
            ahead = _FOR_PRECISION - work if work < _FOR_PRECISION else 0.6 * work
            more = min(more, int(max(ahead, 0.25 * work) / cost / run.thin) + 1)
        more = _made_room(run, errors, more, disagree, shortfall > 1)
        if may_give_up and not is_late:
            more = min(more, (begun + _limit(run, False) - run.steps) // run.thin)


def _made_room(run: Run, errors: Array, more: int, disagree: bool, is_short: bool) -> int:
    """Drops the draws that are not worth keeping, and gives how many more are then needed."""
    if disagree:  # A chain was still on its way: count half the draws as warm-up.
        half = run.record.counts.shape[1] // 2
        run.keep(slice(half, None))
        more += half
    # Draws this alike lose next to nothing by thinning, and would only take up room.
    alike = is_short and not disagree and _repetition(run.record.counts, errors) > 4
    while 2 * run.thin <= BLOCK_STEPS and (alike or run.record.counts.shape[1] + more > _MOST_KEPT):
        run.keep(slice((run.record.counts.shape[1] + 1) % 2, None, 2))
        run.thin, more, alike = 2 * run.thin, more // 2, False
    return more


def _repetition(counts: Array, errors: Array) -> float:
    """Draws for each effective one, of the M whose probability is least sure."""
    share = (counts == errors.argmax() + 1).mean()
    return float(counts.size * errors.max() ** 2 / max(share * (1 - share), 1e-3))
