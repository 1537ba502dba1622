"""Warnings in the order in which they matter, and apart from mere notes."""

from collections.abc import Iterable

from ..base.notes import Note
from ..results.adequacy import CHECK_OF_HINT

# First what voids the answer, then what may change it, then what blurs it. Others come last.
_ORDER = (
    "misfit",
    *("interrupted", "unidentified", "few subjects", "untold", "chains disagree", "divergences"),
    *("several tests", "missing codes", "unlike columns", "doses", "similar names", "censored"),
    *("filled covariates", "numbers as categories", "no events", "coded times", "rounded ids"),
    *(
        "search interrupted",
        "not converged",
        "far from the guess",
        "covariate groups",
        "rival model",
        "dominant weights",
        "prior matters",
        "cap reached",
    ),
    *CHECK_OF_HINT,
    *("dropout", "flip-flop"),
    *(
        "unsettled",
        "wide prior",
        "rough likelihood",
        "few effective draws",
        "rough merging",
        "rough filter",
        "lone maximum",
    ),
    *("low ESS", "step limit", "rough sigma"),
)
# These tell what was read or done, and cast no doubt on the groups.
_NOTES = (
    *("other columns", "missing values", "no values", "empty subjects", "merged repeats"),
    *("encoding", "missing covariates", "other subjects", "single points", "borrowed sigma"),
    *("header rows", "other sheets", "other files", "skipped files", "row numbers", "excluded"),
    *("unmatched rows", "flagged rows", "no track", "joined files", "files apart", "baseline"),
    *("joined columns", "own times", "resets", "whole bounds", "short years", "no years"),
    *("short clock", "midnight", "rough components", "slight misfit", "partly checked"),
    *("ends only", "overlap", "extrapolation", "stray points", "labelled times"),
    *("merged spellings", "past events", "unlikely survival", "single doses", "before doses"),
    *("missing predictors", "weight zero"),
)


def warnings_and_notes(warnings: Iterable[str]) -> tuple[list[str], list[str]]:
    """The warnings and the notes. Plain text, as from an old saved fit, counts as a doubt."""
    kinds = {text: text.kind if isinstance(text, Note) else "" for text in warnings}
    ranks = {kind: rank for rank, kind in enumerate((*_ORDER, "", *_NOTES))}
    ordered = sorted(kinds, key=lambda text: ranks.get(kinds[text], ranks[""]))
    serious = [text for text in ordered if kinds[text] not in _NOTES]
    return serious, ordered[len(serious) :]
