"""The other studies' designs under their true models, and under models that are wrong."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import sdemix_jax as sm
from benchmarks import (
    bent_designs,
    choice_designs,
    event_designs,
    family_designs,
    interval_designs,
    nonlinear,
    short_designs,
    tracks,
)
from benchmarks.interval_designs import LINE
from benchmarks.short_designs import NOISY
from models.paper_studies import STUDIES, TIMES


class Case(NamedTuple):
    draw: Callable[..., sm.Paths]  # Of a seed, and perhaps a number of subjects.
    reduce: Callable[[sm.Paths], sm.Statistics]
    groups: int = 1
    causes: tuple[str, ...] = ()  # The checks that would rightly be named first.


def by(sde, **options):
    return lambda paths: sm.statistics(sde, paths, **options)


def searched(**restrictions):
    return lambda paths: sm.choose_model(paths, **restrictions).best


def unlabelled(design):
    return lambda *given: design.draw(*given)[0]


def _bent(name, design):
    curve = sm.sdes.curve(log=design.log, period=12 if "cycle" in name else None)
    return Case(unlabelled(design), by(curve))


def _measured(name, design):
    options = {"family": design.family}
    if design.is_limited:
        options["limits"] = (2, None) if "floor" in name else (None, 40)
    if any(word in name for word in ("hump", "onset")):
        return Case(unlabelled(design), by(sm.sdes.curve(log=design.states.log), **options))
    line = sm.sdes.brownian(None if design.states.sigma else 0)
    return Case(unlabelled(design), by(line, **LINE | options))


def _ended(design):
    return Case(lambda *given: design.cohort(*given).paths(design.visits), design.statistics)


def _study(study):
    """At a tenth of the paper's steps, so that 20,000 paths fit in memory."""
    return Case(
        lambda seed, n: sm.simulate(study.sde, study.truth, TIMES[::10], 1.0, n, seed),
        by(study.sde),
    )


def _adjusted(frame, **columns):
    return Case(
        lambda seed, n: sm.read_paths(frame(seed, n=n).drop(columns="group"), **columns),
        by(sm.sdes.brownian(), adjust=next(iter(columns.values())), **NOISY | LINE),
    )


def _nonlinear(name):
    """The filter is slow, so it gets no more subjects than the checks look at."""
    return Case(
        lambda seed, n: nonlinear.draw(name, seed, min(n, 1000))[0],
        by(getattr(sm.sdes, name)(), method="filter", noise="estimate"),
    )


TRUE = {
    "The paper's studies": {k: _study(STUDIES[k]) for k in range(1, 10)},
    "Our SDEs": {name: Case(d.draw, d.reduce) for name, d in choice_designs.DESIGNS.items()},
    "Short paths": {name: Case(d.draw, d.reduce) for name, d in short_designs.DESIGNS.items()},
    "Shared parameters and covariates": {
        **{n: Case(d.draw, by(d.sde, **d.reduction)) for n, d in interval_designs.DESIGNS.items()},
        "sexes": _adjusted(interval_designs.sexes, covariates=["sex"]),
        "treated": _adjusted(interval_designs.treated, varying=["on_drug"]),
    },
    "Nonlinear SDEs and tracks": {name: _nonlinear(name) for name in nonlinear.DESIGNS}
    | {
        m: Case(partial(tracks.draw, m), by(sm.sdes.brownian(), **tracks.OPTIONS))
        for m in (1, 2, 3)
    },
    "Curves": {name: _bent(name, d) for name, d in bent_designs.DESIGNS.items()},
    "Families": {name: _measured(name, d) for name, d in family_designs.DESIGNS.items()},
    "Events": {n: _ended(d) for n, d in (event_designs.DESIGNS | event_designs.OTHERS).items()},
}


def states(rng, n, points, stay):
    """Two of them, equally likely. `stay` is the chance of keeping one for a step."""
    return (rng.integers(2, size=(n, 1)) + (rng.random((n, points)) > stay).cumsum(1)) % 2


def switching_levels(seed, n=100, points=30, stay=0.9):
    rng = np.random.default_rng([seed, 4])
    levels = rng.normal(10, 0.7, (n, 1)) + 5 * states(rng, n, points, stay)
    return sm.Paths.from_arrays(np.arange(points), rng.normal(levels, 0.8))


def switching_drifts(seed, n=100, points=40):
    rng = np.random.default_rng([seed, 5])
    steps = rng.normal(2 * states(rng, n, points, 0.9) - 1, 0.5)
    return sm.Paths.from_arrays(np.arange(points), rng.normal(50, 3, (n, 1)) + steps.cumsum(1))


def switching_tracks(seed, n=400):
    """Between D = 0.1 and 5 µm²/s, for 12 steps on average."""
    rng = np.random.default_rng([seed, 6])
    lengths = 2 + rng.geometric(1 / 11, n)
    sds = np.sqrt(2 * tracks.FRAME * np.take([0.1, 5], states(rng, n, lengths.max(), 0.9)))
    walks = (sds[..., None] * rng.standard_normal((*sds.shape, 2))).cumsum(1)
    seen = rng.normal(rng.uniform(0, 40, (n, 1, 2)) + walks, tracks.NOISE)
    return sm.Paths.from_arrays(
        [tracks.FRAME * np.arange(k) for k in lengths],
        [x[:k] for x, k in zip(seen, lengths, strict=True)],
    )


_LINES = {
    "still": by(sm.sdes.brownian(0), **LINE),
    "wandering": by(sm.sdes.brownian(), **NOISY | LINE),
    "searched": searched(sdes="brownian"),
}
# A line cannot be called wrong where the bend is lost in the noise.
_BENT = {name: d for name, d in bent_designs.DESIGNS.items() if "short and noisy" not in name}
_COUNTS = {
    name: design
    for name, design in family_designs.DESIGNS.items()
    if design.family in ("poisson", "negative_binomial")
}
_NORMAL = {
    "curve": by(sm.sdes.curve()),
    "searched": searched(family="normal"),
}
_BENDS = ("mean", "mean in groups", "bends", "entry", "unusual paths")
FORCED = {
    "A line on bent courses": {
        f"{name}, {how}": Case(unlabelled(d), reduce, d.groups, _BENDS)
        for name, d in _BENT.items()
        for how, reduce in _LINES.items()
    },
    "The normal family on counts": {
        f"{name}, {how}": Case(unlabelled(d), reduce, d.groups, ("range", "spread by level"))
        for name, d in _COUNTS.items()
        for how, reduce in _NORMAL.items()
    },
    "Paths that switch": {
        "levels": Case(switching_levels, searched(), 1, ("jumps",)),
        "levels, rarely": Case(
            partial(switching_levels, points=12, stay=0.93), searched(), 1, ("jumps",)
        ),
        "drifts": Case(switching_drifts, searched(), 1, ("bends", "serial correlation")),
        "tracks": Case(switching_tracks, searched(), 1, ("bursts", "jumps")),
    },
}
