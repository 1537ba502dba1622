"""The predictors of membership, in the answer and in the methods."""

from ..base.notes import Phrase, spell
from ..base.wording import joined, listing
from ..results.predictors import PRIOR_SD, odds_ratios, reported_predictors
from ..results.stored_result import Result

_MOST_TOLD = 4


def predictors_in_words(result: Result) -> list[str]:
    """Those whose intervals leave out 1, the clearest first."""
    if not result.predictors:
        return []
    if (found := reported_predictors(result)) is None:
        how = Phrase("predictors(components=…)", "--components")
        return [spell("One group has no membership to predict. For classes, use ", how, ".")]
    (table, notes), noun = found, result.grouping.noun
    ratios = odds_ratios(table)
    clear = ratios[(ratios["lower"] > 1) | (ratios["upper"] < 1)]
    order = (table["estimate"] / table["std_error"]).abs()[clear.index].sort_values(ascending=False)
    phrases = [
        f"{label!r} multiplies the odds of {noun} {g} by {ratio:.3g} ({lower:.3g} to {upper:.3g})"
        for (g, label), (ratio, lower, upper) in clear.loc[order.index[:_MOST_TOLD]].iterrows()
    ]
    if not phrases:
        return [f"None of {listing(result.predictors, 10)} clearly predicts the {noun}."]
    more = f" {len(clear) - _MOST_TOLD} more are clear." * (len(clear) > _MOST_TOLD)
    lead = f"Against {noun} 1, for each unit and given the other predictors"
    return [f"{lead}, {joined(phrases)}.{more}", *(note.problem for note in notes)]


def predictors_in_methods(result: Result) -> list[str]:
    if not result.predictors or result.grouping.count == 1:
        return []
    return [
        f"Membership was regressed on {joined([repr(name) for name in result.predictors])} by a "
        "multinomial logit in two steps (Bakk and Kuha 2018), which left the "
        f"{result.grouping.plural} as they were. The error of the first step was carried into "
        "the second by the delta method. That used the subjects that had every predictor, and a "
        f"normal prior with an sd of {PRIOR_SD:g} on the log odds between two categories or over "
        "two sds of a number."
    ]
