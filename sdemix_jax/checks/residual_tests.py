"""Checks of the model against the paths, from standardised residuals.

Each check needs both significance and an effect large enough to matter, so that clean data
rarely set one off and a huge data set is not faulted for a trifle.
"""

import numpy as np
from scipy import special

from ..base.notes import Note, Phrase
from ..base.wording import counted
from ..data.coordinates import stacked
from ..data.paths import steps_of
from ..model.parameters import LOG_NOISE, LOG_SIGMA, SIGMA
from ..model.random_effects import own_spread_remedy
from .before_fit import BeforeFit, Residuals
from .informative_starts import starts_note

LONG_PATH = 50  # Points, from which the residuals of the Euler sums can be trusted to show noise.
_SIGNIFICANCE = 0.004  # Of each test.
_COARSE = 0.1  # rate × step, at which the Euler rate is about 5% too low.


def constant_or_rounded(seen: BeforeFit) -> list[Note]:
    r = seen.residuals._replace(paths=stacked(seen.paths).paths)  # As they were recorded.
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


def jumps(seen: BeforeFit) -> list[Note]:
    scale, dof = seen.scales
    r = seen.residuals._replace(z=seen.residuals.z / scale)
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


def coarse_steps(seen: BeforeFit) -> list[Note]:
    r, coarseness = seen.residuals, seen.residuals.coarseness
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


def autocorrelation(seen: BeforeFit) -> list[Note]:
    r = seen.trimmed._replace(z=seen.trimmed.z / seen.scales[0])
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


def _has_one_spread(r: Residuals) -> bool:
    """Whether one is assumed, and there are steps enough to doubt it."""
    is_random = {LOG_SIGMA, LOG_NOISE} & {*r.model.parameters.random}
    return bool((r.steps - r.used).sum() >= 10 and not is_random)


def wrong_sigma(seen: BeforeFit) -> list[Note]:
    if not _has_one_spread(r := seen.trimmed) or r.model.parameters[SIGMA].is_estimated:
        return []
    dof = (r.steps - r.used).sum()
    pooled, limit = r.z @ r.z / dof, -special.ndtri(_SIGNIFICANCE / 2) * np.sqrt(2 / dof)
    if abs(np.log(max(pooled, 1e-300))) <= max(1.3 * limit, 0.2):
        return []
    return [
        Note(
            "wrong sigma",
            f"The residuals are {np.sqrt(pooled):.3g} times as large as the given sigma "
            "implies, so the effects' uncertainty is misjudged.",
            "Check sigma and the unit of time, or ",
            Phrase("pass sigma=None to the SDE", "leave out --sigma"),
            " to have it estimated.",
        )
    ]


def sigma_differs(seen: BeforeFit) -> list[Note]:
    """By Bartlett's test."""
    r, sigma = seen.trimmed, seen.model.sigma
    squares, dof = r.total(r.z**2), r.steps - r.used
    index = np.flatnonzero((dof >= 5) & (squares > 0))
    if not _has_one_spread(r) or np.ndim(sigma) or len(index) < 2:
        return []
    pooled, squares, dof = squares.sum() / dof.sum(), squares[index], dof[index]
    ratios = squares / dof / (squares.sum() / dof.sum())
    bartlett = -(dof * np.log(ratios)).sum() / (1 + (1 / dof).mean() / 3)
    spread = np.sqrt(max(bartlett - len(index), 0) / dof.sum() / 2)  # The sd of log σ.
    if special.chdtrc(len(index) - 1, bartlett) >= _SIGNIFICANCE or spread <= 0.04:
        return []
    order = np.argsort(ratios)
    low, high = np.sqrt(pooled * ratios[order[[0, -1]]])
    calm, wild = r.names(index[order[:1]]), r.names(index[order[-1:]])
    found = "sigma differs between subjects, but one sigma is assumed: it runs from "
    found += f"{sigma * low:.3g} for {calm} to {sigma * high:.3g} for {wild}."
    if r.model.is_noisy or r.model.process.joint:
        found = "sigma or the noise differs between subjects, but one of each is assumed: the "
        found += f"residuals' size runs from {low:.2g} for {calm} to {high:.2g} for {wild}."
    problem = f"{found} Noisy subjects then count for too much, and can pass for a group."
    remedy = own_spread_remedy(r.model, *["start"] * seen.starts_inform)
    return [Note("sigma differs", problem, remedy)]


def informative_starts(seen: BeforeFit) -> list[Note]:
    """Where σ differs too, both warnings give the same remedy."""
    if not seen.starts_inform:
        return []
    return [starts_note(seen.model, ["sigma"] * len(sigma_differs(seen)))]
