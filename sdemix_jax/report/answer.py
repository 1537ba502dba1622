"""The result in plain sentences."""

import numpy as np

from ..base.progress import stage
from ..base.wording import counted, listing, percent, picked
from ..data.paths import unequal_weights
from ..estimate.statistics import Statistics, model_and_paths
from ..results.explaining_columns import explainers_in_words
from ..results.group_summary import summary_table
from ..results.stored_result import Result, tail_probabilities
from ..results.ttmcmc import TTMCMCResult
from .event_words import events_in_words
from .group_descriptions import describe_groups
from .predictor_words import predictors_in_words
from .remarks import remarks_on
from .responses import responses_in_words
from .stretches import continuum_in_words


def _chance(p: float) -> str:
    return "above 99%" if p >= 0.995 else f"{p:.0%}"


def _groups(count: int) -> str:
    return "one group" if count == 1 else f"{count} groups"


def classes_in_words(result: Result) -> list[str]:
    """If this result is by classes, and there are more of them than groups."""
    classes, count = result.grouping.count, result.grouping.separate.count
    if classes <= count:
        return []
    return [
        f"The {classes} classes are not separate groups. They are slices of {_groups(count)}, "
        "within which no valley divides the subjects."
    ]


def _opening(result: Result, by_bic: bool, were_compared: bool) -> str:
    grouping, subjects = result.grouping.separate, counted(len(result.stats), "subject")
    groups, proviso = _groups(grouping.count), ", if the model held" * (result.adequate is False)
    if unseen := grouping.warnings(grouping.count):
        return unseen[0]
    if not isinstance(result, TTMCMCResult):
        size = counted(result.components, "component")
        others = "compared with other numbers" if were_compared else "other numbers not tried"
        how = f"BIC chose {size}" if by_bic else f"{size} fitted, and {others}"
        return f"The {subjects} form {groups} ({how}){proviso}."
    ranked = grouping.probabilities.sort_values(ascending=False, kind="stable")
    error = grouping.errors[grouping.count]
    chance = _chance(ranked.iloc[0]) + f", Monte Carlo error {error:.0%}" * bool(error >= 0.005)
    sentences = [f"The {subjects} most probably form {groups} (probability {chance}{proviso})."]
    if rivals := [
        f"{counted(k, 'group')} ({_chance(p)})" for k, p in ranked.iloc[1:4].items() if p >= 0.05
    ]:
        sentences.append(f"Also possible: {', '.join(rivals)}.")
    if ranked.iloc[0] < 0.7:
        sentences.append("The data do not settle the number.")
    return " ".join(sentences)


@stage("wording the answer")
def answer(result: Result, by_bic: bool = False, were_compared: bool = False) -> list[str]:
    """A misfit comes before all else."""
    lines = _on_groups(result, _opening(result, by_bic, were_compared))
    if (adequacy := result.adequacy) is None:
        return lines
    return [adequacy.sentence(), *lines] if adequacy.failed else [*lines, adequacy.sentence()]


def _on_groups(result: Result, opening: str) -> list[str]:
    stats, subjects = result.stats, counted(len(result.stats), "subject")
    grouping, separate = result.grouping, result.grouping.separate
    is_clear = separate.is_bent or (separate.count > 1 and separate.probabilities.max() >= 0.9)
    if result.untold and not is_clear:
        return [
            f"The {subjects} are too few, or too weakly observed, to tell how many groups there "
            "are.",
            "Each subject's own effects are still estimated.",
            *classes_in_words(result),
            *events_in_words(result),
        ]
    lines = [opening, *explainers_in_words(result.explainers), *continuum_in_words(result)]
    lines += classes_in_words(result) + ([] if grouping.is_bent else _each_group(result))
    lines += _what_courses_show(stats) + events_in_words(result) + predictors_in_words(result)
    if (counts := unequal_weights(stats.paths)) is not None:
        lines.append(
            "All this is of the population that the sampling weights stand for. Under them the "
            f"{subjects} count as {counts.sum():,.0f}."
        )
    if grouping.count > 1:
        sure = (grouping.memberships(grouping.count).max(1) >= 0.9).sum()
        lines.append(f"{sure:,} of {subjects} are placed with at least 90% probability.")
    if not (grouping.is_bent or grouping.resolution.is_too_coarse()):
        lines += [
            f"{'The population' if grouping.count == 1 else f'Group {g + 1}'} takes more than one "
            "normal component. It may be skewed or heavy-tailed, or it may hide subpopulations "
            "that overlap."
            for g in np.flatnonzero(grouping.composite(grouping.count))
        ]
    if outliers := separate.outliers:
        lines.append(
            f"Far from every group, and too few to form one: {counted(len(outliers), 'outlier')} "
            f"({listing(outliers, 10)})."
        )
    return lines


def _each_group(result: Result) -> list[str]:
    grouping, lines = result.grouping, []
    whole = summary_table(result, grouping.count, tail_probabilities(0.95))
    described, table = describe_groups(result, whole), whole["estimate"]
    responses = responses_in_words(result, whole)
    if grouping.count == 1:
        return [f"Typically they {described.each[0]}.", *responses]
    for g, course in enumerate(described.each, 1):
        members = picked(result.stats.subjects, grouping.likeliest() == g - 1)
        who = f" Likely members: {listing(members)}." if members else ""
        steps = (
            f" and takes {percent(table[g, 'step_share'])} of the steps"
            if "step_share" in table[g]
            else ""
        )
        lines.append(
            f"{grouping.noun.capitalize()} {g} is {percent(table[g, 'share'])} of the "
            f"population{steps}. "
            f"Typically they {course}.{who}"
        )
    return lines + described.contrast + responses


def _what_courses_show(stats: Statistics) -> list[str]:
    return [] if stats.sde is None else [*remarks_on(*model_and_paths(stats)).answer]
