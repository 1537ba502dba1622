"""Checks of the model against the paths, from standardised residuals.

Each check needs both significance and an effect large enough to matter, so that clean data
rarely set one off and a huge data set is not faulted for a trifle.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..base.notes import Note, Phrase, has_kind, spell
from ..base.wording import counted, listing
from ..data.coordinates import stacked
from ..data.paths import Paths, steps_of
from ..data.subsets import sampled
from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.likelihood import effect_given_component, score
from ..mixture.linalg import Array
from ..mixture.whitening import is_identified, one_normal
from ..model.model import Model
from ..model.parameters import LOG_NOISE, LOG_SIGMA, SIGMA
from ..model.random_effects import own_spread_remedy
from ..model.regressors import without_offsets
from ..model.specification import EXACT, FILTER
from ..model.starts import GivenFirst
from .informative_starts import starts_inform, starts_note
from .residuals import residuals

MOST_CHECKED = 10**6  # Points looked at by default.
LONG_PATH = 50  # Points, from which the residuals of the Euler sums can be trusted to show noise.
_SIGNIFICANCE = 0.004  # Of each test.
_COARSE = 0.1  # rate × step, at which the Euler rate is about 5% too low.


class _Residuals(NamedTuple):
    model: Model
    paths: Paths
    z: Float[Array, " steps"]  # End to end.
    owners: Int[Array, " steps"]
    used: Float[Array, " n"]  # Degrees of freedom that each subject's φ took up.

    @property
    def steps(self) -> Array:
        return self.paths.lengths - 1

    def total(self, values: Array) -> Array:
        return np.bincount(self.owners, values, len(self.paths))

    def who(self, index: Array) -> list[Any]:
        return [self.paths.subjects[i] for i in index]

    def names(self, index: Array) -> str:
        return listing(self.who(index))

    def when(self, step: int) -> str:
        """The time at which a step ends."""
        i = self.owners[step]
        return self.paths.core.when(self.paths.times[i][step - np.searchsorted(self.owners, i) + 1])

    def remedy(self, noise: bool) -> Phrase:
        method = {"exact": EXACT, "filter": FILTER}[self.model.process.method_for_any_steps]
        options = Phrase(f"{method}, noise='estimate'", "--noise estimate") if noise else method
        return spell("Pass ", options, Phrase(" to statistics()", ""))


def check_model(model: Model, paths: Paths, evidence: Evidence, everything: bool) -> list[Note]:
    """Warnings about an estimated SDE and the paths it was estimated from."""
    notes: list[Note] = []
    if not everything and paths.lengths.sum() > MOST_CHECKED:
        total = paths.lengths.sum()
        paths, index = sampled(paths, 20_000, MOST_CHECKED, fewest=20)
        model, evidence = model.for_subjects(paths.subjects), evidence.take(index)
        if paths.lengths.sum() < total:
            notes.append(
                Note(
                    "partly checked",
                    f"The model checks looked at {paths.lengths.sum():,} of {total:,} points.",
                    Phrase(
                        "Pass checks=True to look at all, or checks=False to skip them.",
                        "Pass --check-all to look at all.",
                    ),
                )
            )
    drift = ~np.isin(model.names, model.extras)
    effects, used = evidence.estimates(), np.minimum(evidence.rank(), drift.sum())
    informative = False
    if is_identified(evidence) and ((used > 0).sum() >= 5 or model.reference):
        # Shrunk to the population: a short path's own estimate would fit its noise.
        mean, covariance = (model.reference or one_normal(evidence))[:2]
        effects = effect_given_component(evidence, mean, covariance)[0]
        scores = score(evidence, mean, covariance)
        gain = covariance @ scores.precision
        used = linalg.diagonal(gain)[:, drift].sum(1)
        # A path that speaks for itself is not misled by the population.
        if used.mean() < 0.9 * drift.sum() and model.start == GivenFirst():
            informative = starts_inform(model, without_offsets(model, paths), scores)
    # The residuals are given each first point.
    used = np.maximum(used - model.start.effects_used * model.process.markers, 0)
    series, z, coarseness = residuals(model, paths, effects)
    recorded = stacked(paths).paths
    paths, used = series.paths, used[series.owners] / model.process.markers
    if not len(z):
        return notes
    raw = _Residuals(model, paths, z, np.repeat(np.arange(len(paths)), paths.lengths - 1), used)
    scale, dof = _robust_scale(raw)
    scaled = raw._replace(z=z / scale[raw.owners])
    trimmed = np.clip(scaled.z, -5, 5)
    volatile = _variance(raw._replace(z=trimmed * scale[raw.owners]), ["start"] * informative)
    starts = [starts_note(model, ["sigma"] * has_kind(volatile, "sigma differs"))] * informative
    return [
        *_constant_or_rounded(raw._replace(paths=recorded)),
        *_jumps(scaled, dof),
        *_coarse_steps(raw, np.nan_to_num(coarseness)),
        *_autocorrelation(raw._replace(z=trimmed)),
        *volatile,
        *starts,
        *notes,
    ]


def _robust_scale(r: _Residuals) -> tuple[Array, Array]:
    """Each subject's residual sd without its outliers, pooled for short paths, and its dof."""
    kept = np.ones(len(r.z))
    for _ in range(4):
        squares, dof = r.total(kept * r.z**2), np.maximum(r.total(kept) - r.used, 0)
        own = dof >= 20
        pooled = squares.sum() / max(dof.sum(), 1)
        scale = np.sqrt(np.where(own, squares / np.maximum(dof, 1), pooled))
        scale = np.maximum(scale, 1e-3 * np.sqrt((r.z**2).mean()) + 1e-100)
        kept = np.abs(r.z) < 4 * scale[r.owners]
    return scale, np.where(own, dof, max(dof.sum(), 1))


def _constant_or_rounded(r: _Residuals) -> list[Note]:
    changes = np.abs(steps_of(r.paths, np.concatenate(r.paths.values)))
    ties = r.total(changes == 0)
    constant = (ties == r.steps) & (r.steps >= 3)
    notes = []
    if constant.any():
        notes.append(
            Note(
                "constant paths",
                f"The path of {r.names(np.flatnonzero(constant))} is constant, which no diffusion "
                "gives. It pulls sigma down and may form a group of its own.",
                "Remove it if the recording is at fault.",
                subjects=r.who(np.flatnonzero(constant)),
            )
        )
    tied = ~constant & (ties > 0.25 * r.steps)
    if ties[tied].sum() >= 10 and not r.model.is_noisy:
        notes.append(
            Note(
                "rounded values",
                f"The values of {r.names(np.flatnonzero(tied))} look rounded to a coarse grid "
                f"(about {changes[(changes > 0) & tied[r.owners]].min():.3g}) or carried forward: "
                f"{ties[tied].sum() / r.steps[tied].sum():.0%} of their steps show no change. That "
                "distorts sigma.",
                r.remedy(noise=True),
                ", or use values with more digits.",
                subjects=r.who(np.flatnonzero(tied)),
            )
        )
    return notes


def _jumps(r: _Residuals, dof: Array) -> list[Note]:
    # A fifth above the normal-theory limit, since a positive process has skewed steps.
    limit = np.maximum(6, -1.2 * special.stdtrit(0.8 * dof, _SIGNIFICANCE / 2 / len(r.z)))
    found = np.flatnonzero(np.abs(r.z) > limit[r.owners])
    if not len(found):
        return []
    shown = [
        f"{str(r.paths.subjects[r.owners[j]])!r} at {r.when(j)} ({r.z[j]:+.0f} sd)"
        for j in found[np.argsort(-np.abs(r.z[found]))][:10]
    ]
    more = f", and {len(found) - 10:,} smaller" * (len(found) > 10)
    return [
        Note(
            "jumps",
            f"Found {counted(len(found), 'jump')} that a diffusion would not make: "
            f"{', '.join(shown)}{more}. A jump distorts that subject's effect and sigma.",
            "Correct any error, such as a price not adjusted for a split, or cut the path at the "
            "jump and treat the parts as two subjects.",
            subjects=r.who(np.unique(r.owners[found])),
        )
    ]


def _coarse_steps(r: _Residuals, coarseness: Array) -> list[Note]:
    typical = r.total(coarseness) / np.maximum(r.steps, 1)
    coarse = typical > _COARSE
    # A few very coarse subjects count once they hold a real share of the information.
    severe = r.total(coarseness)[typical > 3 * _COARSE].sum() > 0.05 * coarseness.sum()
    if coarse.sum() <= 0.3 * (r.steps > 0).sum() and not severe:
        return []
    worst = int(coarseness.argmax())
    return [
        Note(
            "coarse steps",
            f"The steps are too coarse for the fitted rate in {counted(coarse.sum(), 'subject')} "
            f"({r.names(np.argsort(-typical)[: coarse.sum()])}): rate × step is about "
            f"{np.median(typical[coarse]):.2f}, and {coarseness[worst]:.2f} for "
            f"{r.names(r.owners[[worst]])} at {r.when(worst)}. Above {_COARSE} the Euler sums bias "
            "the effects and sigma by 5% or more.",
            r.remedy(noise=False),
            ".",
            subjects=r.who(np.flatnonzero(coarse)),
        )
    ]


def _autocorrelation(r: _Residuals) -> list[Note]:
    variance = max((r.z**2).sum() / max(len(r.z) - r.used.sum(), 1), 1e-100)
    for lag in (1, 2):
        same = np.r_[r.owners[lag:] == r.owners[:-lag], [False] * lag][: len(r.z)]
        if (pairs := same.sum()) < 30:
            break
        products = r.total(same * r.z * np.roll(r.z, -lag)) / variance
        # Fitting φ by itself pulls each subject's sum down, by up to the dof it took.
        allowance = (r.used * r.total(same) / np.maximum(r.steps, 1)).sum()
        limit = max(-special.ndtri(_SIGNIFICANCE / 2) * np.sqrt(pairs), 0.03 * pairs)
        is_negative = products.sum() + allowance < -limit
        sign = -1 if is_negative else int(products.sum() > max(limit, 0.06 * pairs))
        if not sign or (lag == 2 and abs(products.sum()) < 0.06 * pairs):
            continue
        strength = sign * products / np.sqrt(np.maximum(r.steps, 1))
        found = (
            f"correlate at {products.sum() / pairs:+.2f}, most clearly for "
            f"{r.names(np.argsort(-strength)[:3])}"
        )
        if lag == 1 and sign < 0 and not r.model.parameters[r.model.noises[0]].is_estimated:
            return [
                Note(
                    "noise",
                    f"The values seem to carry measurement noise: successive residuals {found}. "
                    "Noise inflates sigma and the rate.",
                    r.remedy(noise=True),
                    ".",
                )
            ]
        return [
            Note(
                "correlated residuals",
                f"Residuals {counted(lag, 'step')} apart {found}, where the model allows no "
                "correlation, so intervals may be wrong. The data may be smoothed or interpolated, "
                "or the drift may lack a term.",
                "Use raw values, or try another SDE.",
            )
        ]
    return []


def _variance(r: _Residuals, also: list[str]) -> list[Note]:
    """`also` is what another warning adds to `random`, so that both give the same remedy."""
    squares, dof = r.total(r.z**2), r.steps - r.used
    if dof.sum() < 10 or {LOG_SIGMA, LOG_NOISE} & {*r.model.parameters.random}:
        return []
    notes, pooled = [], squares.sum() / dof.sum()
    sigma = r.model.sigma
    limit = -special.ndtri(_SIGNIFICANCE / 2) * np.sqrt(2 / dof.sum())
    is_off = abs(np.log(max(pooled, 1e-300))) > max(1.3 * limit, 0.2)
    if is_off and not r.model.parameters[SIGMA].is_estimated:
        notes.append(
            Note(
                "wrong sigma",
                f"The residuals are {np.sqrt(pooled):.3g} times as large as the given sigma "
                "implies, so the effects' uncertainty is misjudged.",
                "Check sigma and the unit of time, or ",
                Phrase("pass sigma=None to the SDE", "leave out --sigma"),
                " to have it estimated.",
            )
        )
    index = np.flatnonzero((dof >= 5) & (squares > 0))
    if np.ndim(sigma) or len(index) < 2:
        return notes
    squares, dof = squares[index], dof[index]
    ratios = squares / dof / (squares.sum() / dof.sum())
    bartlett = -(dof * np.log(ratios)).sum() / (1 + (1 / dof).mean() / 3)
    spread = np.sqrt(max(bartlett - len(index), 0) / dof.sum() / 2)  # The sd of log σ.
    if special.chdtrc(len(index) - 1, bartlett) < _SIGNIFICANCE and spread > 0.04:
        order = np.argsort(ratios)
        low, high = np.sqrt(pooled * ratios[order[[0, -1]]])
        calm, wild = r.names(index[order[:1]]), r.names(index[order[-1:]])
        found = "sigma differs between subjects, but one sigma is assumed: it runs from "
        found += f"{sigma * low:.3g} for {calm} to {sigma * high:.3g} for {wild}."
        if r.model.is_noisy or r.model.process.joint:
            found = "sigma or the noise differs between subjects, but one of each is assumed: the "
            found += f"residuals' size runs from {low:.2g} for {calm} to {high:.2g} for {wild}."
        notes.append(
            Note(
                "sigma differs",
                f"{found} Noisy subjects then count for too much, and can pass for a group.",
                own_spread_remedy(r.model, *also),
            )
        )
    return notes
