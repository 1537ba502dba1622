"""A search for the model, told in tables and plain sentences."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..base.limits import NO_LIMITS
from ..base.notes import Phrase, spell
from ..base.wording import counted, joined
from ..data.paths import Paths, censored_sides, first_times_of
from ..estimate.statistics import Statistics, model_and_paths
from ..model.catalogue import COMPARTMENTS
from ..model.families.family import FAMILIES
from ..model.model import Explanation, Model
from ..model.parameters import START
from ..model.processes.curve import LOG_RATE, SHAPES
from ..model.processes.timing import NO_BEND, SHIFT, TIMING
from .candidates import LOGNORMAL, NORMAL, Candidate, Space
from .scorecard import Scorecard

_PARTS = {"start": "starting level", "log_sigma": "volatility sigma", "sigma": "volatility sigma"}
_PARTS |= {"level": "long-run level", "input": "long-run level", SHAPES: "their courses"}
_PARTS |= dict.fromkeys(["log_noise", "scatter"], "scatter (the size of the noise)")
_PARTS |= {"growth": "rate of growth", "drift": "rate of change", SHIFT: "timing"}


def _part(name: str) -> str:
    return _PARTS.get(name, name.removeprefix("log_"))


def _response(covariate: str) -> str:
    return f"response to {covariate!r}"


def parts_in_words(model: Model, names: Sequence[str]) -> list[str]:
    """Names in θ. The coordinates of one effect count as one."""
    process = model.process
    plain = {row.name.word: "start" for row in model.parameters.section(START)}
    plain |= {name: word for word, names in process.words.items() for name in names}
    plain |= {term.word: _response(term.covariate) for term in model.random_terms}
    return list(dict.fromkeys(_part(plain.get(name, name)) for name in names))


def for_each_marker(model: Model, words: Callable[[int], str]) -> str:
    """ "normal for 'a' and binary for 'b'", if each has its own family."""
    if not model.has_own_families:
        return words(0)
    return joined([f"{words(c)} for {name!r}" for c, name in enumerate(model.process.coordinates)])


def _seen(model: Model, paths: Paths, c: int) -> str:
    """'with measurement noise of 2%'"""
    scale, noise = model.scales[c], model.noise
    if not (family := scale.family).has_noise:
        quantity = family.quantity_of(paths.core.categories)
        return f"on the {family.link} scale of the {quantity}, and is seen as {family.gist}"
    linked = "on the log scale, " * family.has_link
    if not model.is_noisy:
        return f"{linked}with no measurement noise"
    noise = model.value(model.measured[c].noise) if model.has_own_families else noise
    if np.ndim(noise) or "log_noise" in model.extras:
        return f"{linked}with {family.gist}"
    size = f"{100 * noise:.2g}%" if scale.noise_multiplies and noise < 0.5 else f"{noise:.3g}"
    logged = " on the log scale" * (scale.noise_multiplies and noise >= 0.5 and not linked)
    return f"{linked}with {family.gist} of {size}{logged}"


def _censoring(paths: Paths) -> str:
    if paths.censored is None:
        return ""
    sides, (low, high) = censored_sides(paths), paths.core.limits or NO_LIMITS
    own = "their marker's limit or their own number" if np.ndim(low) else "their own number"
    low, high = NO_LIMITS if np.ndim(low) else (low, high)
    ends = (-1, "at most", low), (1, "at least", high)
    parts = [
        f"{count:,} to be {bound} {f'{limit:g}' if np.isfinite(limit) else own}"
        for side, bound, limit in ends
        if (count := (sides == side).sum())
    ]
    return f" Censored values are known only by a bound: {joined(parts)}."


def in_a_sentence(model: Model, paths: Paths, with_clock: bool = True) -> str:
    """What the paths follow, how they are seen, and what differs between them."""
    process, seen = model.process, _seen(model, paths, 0)
    if model.has_own_families:
        each = (f"{name!r} {_seen(model, paths, c)}" for c, name in enumerate(paths.coordinates))
        seen = f"each marker in its own way: {'; '.join(each)}"
    parts = parts_in_words(model, model.names)
    if process.is_curve:
        shapes = counted(len(process.shapes), "shape")
        parts = [
            f"their courses ({shapes} learned from the data)",
            *parts_in_words(model, model.names[len(process.shapes) :]),
        ]
    named = f" ({process.name})" if process.name and not process.needs_doses else ""
    settled = ", from a start in equilibrium" if model.stationary else ""
    about = ", and wanders about it" if process.is_curve and not model.is_still else ""
    about += " and back to it" * (process.is_curve and LOG_RATE in model.parameters)
    about = ", with no wandering" if model.is_still and not process.is_curve else about
    hazard = "each end" if len(model.events) > 1 else "the event"
    value = "value of each marker's course" if model.joins_markers else "true value"
    ended = f" The hazard of {hazard} depends on the current {value}."
    ended *= bool(model.events)
    clock = _clock(model, paths) * with_clock
    return (
        f"Each path follows {process.gist}{named}{settled}{about}, {seen}. "
        f"Subjects differ in {joined(parts)}.{clock}{_censoring(paths)}{ended}"
    )


def _clock(model: Model, paths: Paths) -> str:
    origin, firsts = model.origin, first_times_of(paths)
    if origin is not None and (firsts > origin).any():
        return (
            f" All run on one clock from {paths.core.when(origin)}, whenever they were first seen."
        )
    if np.ptp(firsts) and model.has_clock:
        return " Time counts from each subject's first point."
    return ""


def model_in_words(stats: Statistics) -> list[str]:
    """The model; and if it was chosen, why, and how to get it again."""
    if stats.sde is None:
        return []
    model, paths = model_and_paths(stats)
    if model.explanation is None:
        return [in_a_sentence(model, paths)]
    call, flags = f"sm.fit_ttmcmc({model.explanation.recipe})", model.explanation.recipe.shell
    recipe = Phrase(
        f"To repeat it: {call}, or the flags {flags}", f"To repeat it: {flags}, or in Python {call}"
    )
    return [spell(in_a_sentence(model, paths), " ", model.explanation.reason), recipe]


def difference(model: Candidate, best: Candidate) -> str:
    """'one with …'"""
    if model.is_curve != best.is_curve:
        return "a curve" if model.is_curve else f"the SDE {model.name}"
    changes = [f"the SDE {model.name}"] if model.name != best.name else []
    if model.is_system != best.is_system:
        return f"the SDE {model.name}"
    if model.number != best.number:
        changes.append(counted(model.number, "compartment"))
    if model.oral != best.oral:
        changes.append("absorption" if model.oral else "no absorption")
    else:
        changes += [f"differences in {_part(w)}" for w in model.differ if w not in best.differ]
        changes += [f"a shared {_part(w)}" for w in best.differ if w not in model.differ]
    if LOGNORMAL in (model.family, best.family) and model.family != best.family:
        changes.append(f"errors that {'multiply' if model.family == LOGNORMAL else 'add'}")
    elif model.family != best.family:
        changes.append(FAMILIES[model.family].gist if model.family != NORMAL else "normal noise")
    if model.still != best.still:
        changes.append("no wandering" if model.still else "wandering")
    if model.log != best.log:
        changes.append("the log scale" if model.log else "the plain scale")
    if model.period != best.period:
        changes.append("a cycle" if model.period else "no cycle")
    if model.timing != best.timing:
        changes.append(
            ("one timing for all", "shifts in time", "shifts and paces")[len(model.timing)]
        )
    if model.origin != best.origin and model.start == best.start:
        own = "time counted from each first point"
        changes.append("a common clock" if model.has_common_clock else own)
    if bool(model.noise) != bool(best.noise):
        changes.append("noise" if model.noise else "no noise")
    if model.start != best.start:
        starts = {"given": "first values taken as given", "stationary": "a start in equilibrium"}
        changes.append(starts.get(model.start, "a starting level that differs"))
    changes += [
        f"differences in {_response(c)}" for c in model.responses if c not in best.responses
    ]
    changes += [f"a shared {_response(c)}" for c in best.responses if c not in model.responses]
    roles = ("course", "rate", "sigma", "scatter")
    for role in [role for role in roles if getattr(model, role) != getattr(best, role)]:
        holder = model if getattr(model, role) else best
        course = next(name for name in holder.sde.names if name != holder.rate_effect)
        part = _part({"course": course, "rate": holder.rate_effect or ""}.get(role, role))
        if holder is model:
            changes.append(f"differences in {part}")
        elif role != "rate" or model.rate_effect:
            changes.append(f"a shared {part}")
    return f"one with {joined(changes or [f'the {model.method} method'])}"


def _passed_over(scores: Scorecard, passed: list[Candidate], best: Candidate) -> tuple[str, str]:
    """Among which the winner is best, and what else does as well, given those with a better BIC."""
    if not passed:
        return "", ""
    if best.timing and not (best.by_timing or passed[0].timing):
        return "among those with a timing to ignore", ""
    if passed[0].timing and scores.found[passed[0]].is_crowded:
        aside = " Shifts in time fit better, but are one difference among many here."
        return "among those with one timing for all", aside
    if passed[0].is_curve and not best.is_curve:
        return "among the SDEs", " A curve does about as well, but an SDE forecasts better."
    if FAMILIES[passed[0].family].expects_strays and not FAMILIES[best.family].expects_strays:
        return "with normal noise", " Heavy tails do about as well."
    if FAMILIES[passed[0].family].inflates_zeros and not FAMILIES[best.family].inflates_zeros:
        return "with no extra zeros", " Those do about as well."
    if best.still and not best.has_noise:
        return "with no wandering", " Wandering does about as well."
    return "among the simpler ones", f" About as good is {difference(passed[0], best)}."


def _reason(
    scores: Scorecard, best: Candidate, space: Space, ignored: tuple[str, ...], n: int
) -> str:
    others = sorted((m for m in scores.found if m != best and space.allows(m)), key=scores.bic)
    passed = [m for m in others if scores.bic(m) < scores.bic(best)]
    others = others[len(passed) :]
    shown = list(dict.fromkeys([*others[:1], *[m for m in others if m.name != best.name][:1]]))
    leads = [
        f"{scores.bic(m) - scores.bic(best):,.1f} ahead of {difference(m, best)}" for m in shown
    ]
    text = f"Of {counted(len(scores.found), 'model')} tried"
    if len(scores.paths) < n:
        text += f" on {len(scores.paths):,} of the subjects"
    if not space.allows(best):
        return f"{text}, none passes the checks, and this was the last to be checked."
    rank, aside = _passed_over(scores, passed, best)
    if passed:
        text += f", this has the best BIC {rank}"
    elif space.has_events and min(scores.found, key=scores.bic).nonlinear:
        text += ", this is the best of its kind with sigma, the noise and any rate shared"
    elif min(map(scores.bic, scores.found)) < scores.bic(best):
        text += ", this has the best BIC among those that the checks allow"
    else:
        text += ", this has the best BIC"
    text += f": {', and '.join(leads)}." if leads else "."
    text += aside
    if TIMING in ignored and not best.timing:
        ignored = tuple(word for word in ignored if word != TIMING)
        is_bent = NO_BEND not in scores.failures.values() and any(
            each.bends for each in scores.found.values()
        )
        text += (
            " Timing could not be left out, since no model with one could be tried here."
            if is_bent
            else " The course is straight, so a shift in time cannot be told from a level."
        )
    if ignored:
        text += f" Differences in {joined(ignored)} were ignored."
    return text


def _models(scores: Scorecard, space: Space, order: list[Candidate]) -> pd.DataFrame:
    is_staggered = bool(np.ptp(first_times_of(scores.paths)))
    rows = [
        {
            "sde": model.name,
            "method": model.method,
            "noise": bool(model.noise),
            "random": ",".join(model.random),
            "stationary": model.start == "stationary",
            "components": len(scores.found[model].clusters.parts[0]),
            "parameters": scores.found[model].parameters,
            "log_likelihood": scores.found[model].log_densities.sum(),
            "bic": scores.bic(model),
            "delta_bic": scores.bic(model) - scores.bic(order[0]),
            "ruled_out": model != order[0] and not space.allows(model),
            "log": model.is_logarithmic,
            "common_clock": model.has_common_clock and is_staggered,
            "cycle": bool(model.period),
            "family": ",".join(family.name for family in model.families),
            "wanders": scores.found[model].wanders,
        }
        | (
            {COMPARTMENTS: model.number, "oral": model.oral}
            if order[0].name == COMPARTMENTS
            else {}
        )
        for model in order
    ]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="model"))


def explain(
    scores: Scorecard, best: Candidate, space: Space, ignored: tuple[str, ...], n: int
) -> Explanation:
    """`n` counts all subjects, of whom the search may have seen only some."""
    order = sorted(scores.found, key=lambda m: (m != best, not space.allows(m), scores.bic(m)))
    reason = _reason(scores, best, space, ignored, n)
    return Explanation(reason, best.spelled(), _models(scores, space, order))
