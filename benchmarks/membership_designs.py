"""Made-up studies of who belongs, who responds and whom a sample stands for. No SDE of ours made
them. `group` holds the truth, from 0."""

import numpy as np
import pandas as pd
from scipy import special

LOG_ODDS = {"intercept": -2.5, "smoker": 1.2, "age": 0.04}  # Of the steep group.
RARE_SHARE, OVERSAMPLING = 0.12, 3.0


def _frame(values, **columns):
    """Columns have a value for each subject, or for each point."""
    n, visits = values.shape
    columns = {name: np.broadcast_to(a.reshape(n, -1), (n, visits)) for name, a in columns.items()}
    grid = dict(zip(("subject", "time"), np.indices((n, visits)), strict=True))
    return pd.DataFrame(
        {name: a.ravel() for name, a in (grid | {"value": values} | columns).items()}
    )


def _lines(rng, slopes, noise, visits=5):
    """Straight courses from about 50."""
    starts, slopes = rng.normal(50, 4, len(slopes)), rng.normal(slopes, 0.3)
    return rng.normal(starts[:, None] + slopes[:, None] * np.arange(visits), noise)


def members(seed, n=600, noise=2.15):
    """Smokers and the old are more often in the group that declines."""
    rng = np.random.default_rng([seed, 1])
    smoker, age = 1 * (rng.random(n) < 0.4), rng.integers(30, 71, n)
    chances = special.expit(np.dot(list(LOG_ODDS.values()), [np.ones(n), smoker, age]))
    group = 1 * (rng.random(n) < chances)
    return _frame(_lines(rng, -2.0 * group, noise), smoker=smoker, age=age, group=group)


def oversampled(seed, n=400, by_stratum=False):
    """A rare group is drawn three times as often. Or a stratum is, which holds most of it."""
    rng, size = np.random.default_rng([seed, 2]), 20 * n
    group = 1 * (rng.random(size) < RARE_SHARE)
    stratum = rng.random(size) < np.where(group, 0.8, 0.1) if by_stratum else group > 0
    chances = np.where(stratum, OVERSAMPLING, 1.0)
    drawn = np.flatnonzero(rng.random(size) < n * chances / chances.sum())
    group, weight = group[drawn], 1000 / chances[drawn]
    return _frame(_lines(rng, -3.0 * group, 1.5), weight=weight, group=group)


def skewed_weights(seed, n=300):
    """One population, with log-normal weights that say nothing of it."""
    rng = np.random.default_rng([seed, 3])
    weight = np.exp(rng.normal(0, 0.8, n))
    return _frame(_lines(rng, np.full(n, -1.0), 1.5), weight=weight, group=np.zeros(n, int))


def responders(seed, effects=(0.0, -10.0), spread=1.0, n=200, visits=12, noise=2.5):
    """A drug is taken at about half of the visits."""
    rng = np.random.default_rng([seed, 4])
    group, on_drug = 1 * (rng.random(n) < 0.4) * (len(effects) - 1), rng.random((n, visits)) < 0.5
    responses = rng.normal(np.take(effects, group), spread)
    values = rng.normal(rng.normal(140, 8, (n, 1)) + responses[:, None] * on_drug, noise)
    return _frame(values, on_drug=1 * on_drug, group=group)


def stocks(seed, n=80, days=60):
    """Prices wander, and their logarithms follow an index by 0.5 or by 1.4."""
    rng = np.random.default_rng([seed, 5])
    group, index = 1 * (rng.random(n) < 0.5), 7 + rng.normal(0, 0.02, days).cumsum()
    betas = rng.normal(np.take([0.5, 1.4], group), 0.1)
    logs = rng.normal(4, 0.5, (n, 1)) + rng.normal(0, 0.01, (n, days)).cumsum(1)
    values = np.exp(logs + betas[:, None] * (index - 7))
    return _frame(values, log_index=np.tile(index, (n, 1)), group=group)
