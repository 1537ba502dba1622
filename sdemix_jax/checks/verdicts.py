"""The one rule by which every check of a fit is judged.

A check fails where the data differ from their replicates both significantly and by a size that
matters. So a small data set is not faulted for chance, nor a huge one for a trifle.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .check_list import Check
from .replicates import DRAWS, REPLICATES, Replicates

SIGNIFICANCE = 0.005  # Of each check, over all its places.
EVERYWHERE = "throughout"
_CLIPPED = 2.5  # Residuals are clipped, so a size beyond this may be far too low.


class Verdict(NamedTuple):
    """A finding is in words, and is empty if the check passed. Numbers may not exist."""

    check: str
    size: float | None
    limit: float | None
    p_value: float | None
    where: str
    finding: str
    remedy: str
    hint: str = ""  # The kind of an earlier warning that is now part of the remedy.


def verdict(check: Check, replicated: Replicates) -> Verdict | None:
    """At the place where it is worst. None if the data cannot show this misfit."""
    values, places = check.discrepancy(replicated)
    if not places:
        return None
    gaps = (values[..., 0] - values[..., 1:].mean(-1)).mean(1, dtype=float)
    gaps = gaps if check.below else np.maximum(gaps, 0)
    # The sd is that for one draw of θ, and so is never too small for the mean of several.
    scores = np.abs(gaps) / (np.sqrt(values[..., 1:].var(-1, ddof=1).mean(1)) + 1e-6)
    tests = len(places) * (2 if check.below else 1)
    p_values = np.minimum(tests * special.stdtr(DRAWS * (REPLICATES - 1), -scores), 1.0)
    # A statistic that hangs on a few subjects has far longer tails than that. So one replicate
    # that strays as far as the data do is enough to clear them.
    deviations = values[..., 1:] - values[..., 1:].mean(-1, keepdims=True)
    beyond = deviations * np.sign(gaps)[:, None, None] >= np.abs(gaps)[:, None, None]
    p_values = np.maximum(p_values, beyond.mean((1, 2)))
    is_significant = p_values < SIGNIFICANCE
    j = int(np.argmax(np.abs(gaps) * is_significant if is_significant.any() else scores))
    size, where = float(check.size(abs(gaps[j]))), str(places[j])
    finding = remedy = ""
    if is_significant[j] and size > check.limit:
        words = check.above if gaps[j] > 0 else check.below
        words = words.replace("{", "at least {") if size > _CLIPPED else words
        finding = ", ".join(filter(None, [words.format(size), where]))
        remedy = check.remedy(replicated)
    return Verdict(
        check.name, size, check.limit, float(p_values[j]), where or EVERYWHERE, finding, remedy
    )
