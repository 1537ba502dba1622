"""What a covariate does in each group, where its coefficient differs between subjects."""

import numpy as np
import pandas as pd

from ..base.wording import counted, joined, rounded
from ..estimate.statistics import model_and_paths
from ..model.model import Model
from ..model.regressors import cells_of, changing
from ..model.terms import ADDS, Term
from ..results.stored_result import Result

_NEGLIGIBLE = 0.2  # Of the largest response, for both ends of an interval.


def _target(model: Model, term: Term) -> str:
    markers, scale = model.process.coordinates, model.scales[term.coordinate]
    what = repr(markers[term.coordinate]) if markers else "the value"
    if link := scale.family.link or ("log" if scale.takes_logarithms else ""):
        what = f"the {link} of {what}"
    return what if term.action == ADDS else f"the rate of change of {what}"


def _by_group(rows: pd.DataFrame, target: str, noun: str) -> str:
    """From each group's median coefficient, with its interval. The largest comes first."""
    sizes = rows["estimate"].abs().sort_values(ascending=False, kind="stable")
    phrases, named = list[str](), target
    for g, (estimate, lower, upper) in rows.loc[sizes.index].iterrows():
        where = f"in {noun} {g}" if len(rows) > 1 else "for a typical subject"
        if phrases and max(-lower, upper) < _NEGLIGIBLE * sizes.max():
            phrases.append(f"{'hardly' if lower * upper > 0 else 'not'} {where}")
        elif lower * upper > 0:
            verb, size = "raises" if estimate > 0 else "lowers", abs(estimate)
            phrases.append(f"{verb} {named} by {rounded(size, size)} {where}")
        else:
            phrases.append(f"has no clear effect on {named} {where}")
        named = "it"
    return ", and ".join(phrases) if len(phrases) == 2 else joined(phrases)


def responses_in_words(result: Result, table: pd.DataFrame) -> list[str]:
    """From the groups' `summary_table`."""
    if result.stats.sde is None:
        return []
    (model, paths), lines = model_and_paths(result.stats), []
    for term in model.random_terms:
        z = term.standardised(cells_of(paths, term.covariate))
        is_switch = len(np.unique(z)) == 2 and np.isclose(np.ptp(z), 1)
        rows = table.xs(term.word, level="quantity")
        each = _by_group(rows, _target(model, term), result.grouping.noun)
        lines.append(f"{'' if is_switch else 'Each unit of '}{term.label!r} {each}.")
    for name in dict.fromkeys(term.covariate for term in model.random_terms):
        codes = pd.factorize(cells_of(paths, name))[0]
        if not paths.core.ends_only and (still := len(paths) - len(changing(codes, paths))):
            lines.append(
                f"{name!r} never changes for {counted(still, 'subject')}, and such a path shows no "
                "response of its own."
            )
    return lines
