"""What predicts membership: a multinomial logit in two steps (Bakk and Kuha 2018).

The groups stay as they were fitted, and only their shares come to depend on the covariates. How
the second step's estimate moves over the draws of the first adds to its covariance.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtri

from ..base.notes import Note, Phrase, option, refusal, spell, warn
from ..base.progress import stage
from ..base.wording import counted, listing, picked
from ..estimate.statistics import Statistics, subject_weights
from ..mixture.likelihood import normalise
from ..mixture.linalg import Array
from ..model.adjustment import terms_of_column
from ..model.terms import Term
from .covariates import aligned, thinned_for_regression
from .groups import Grouped
from .multinomial import Logit, log_odds
from .stored_result import Result, labelled_for, tail_probabilities

INTERCEPT = "intercept"
# Of the log odds between two categories, or over two sds of a number; and of those at the means.
# It keeps estimates finite, and shrinks one with a standard error of 0.5 by 1%.
PRIOR_SD, _OF_INTERCEPT = 5.0, 10.0
_WIDER, _DRIFT = 10.0, 1.0  # Log odds that drift so far under a prior so much wider rest on it.
_DEPENDENT = 1e-6  # The share of a column's size that the others must leave unexplained.


def _terms(frame: pd.DataFrame) -> list[Term]:
    """Centred, with a number counted in two of its sds, which is about a category's range."""
    terms = []
    for name, cells in frame.items():
        if cells.nunique() < 2 or name == INTERCEPT:
            why = "is the same for all subjects that have every predictor. Leave it out"
            why = "has the name of the table's first row. Rename it" if name == INTERCEPT else why
            raise ValueError(f"The predictor {name!r} {why}.")
        for term in terms_of_column(str(name), cells):
            z = term.standardised(cells)
            scale = np.ptp(z) if len(np.unique(z)) == 2 else 2 * z.std()
            terms.append(term._replace(centre=float(z.mean()), scale=float(scale)))
    return terms


def _design(terms: list[Term], frame: pd.DataFrame) -> Float[Array, "n K"]:
    columns = (term.standardised(frame[term.covariate]) for term in terms)
    return np.column_stack([np.ones(len(frame)), *columns])


def _require_distinct(terms: list[Term], design: Array) -> None:
    left = np.abs(np.diag(np.linalg.qr(design, "r")))
    left = np.pad(left, (0, design.shape[1] - len(left)))
    if repeats := picked(terms, (left < _DEPENDENT * np.linalg.norm(design, axis=0))[1:]):
        raise ValueError(
            f"The predictor {repeats[0].label!r} follows from those before it, so their odds "
            "ratios cannot be told apart. Leave one out."
        )


def _with_gaps(
    stats: Statistics, covariates: Any, consequence: str
) -> tuple[pd.DataFrame, Bool[Array, " n"], list[Note]]:
    """The rows of the subjects that have every predictor, who those are, and a note on the rest."""
    frame = aligned(stats, covariates).rename(columns=str).rename_axis("subject")
    is_whole, gaps = frame.notna().all(axis=1).to_numpy(), frame.isna().sum()
    if not (who := picked(stats.subjects, ~is_whole)):
        return frame, is_whole, []
    each = ", ".join(f"{name!r} for {count:,}" for name, count in gaps[gaps > 0].items())
    problem = (
        f"A predictor is missing for {counted(len(who), 'subject')} ({listing(who)}): {each}. "
        f"{consequence}"
    )
    return frame[is_whole], is_whole, [Note("missing predictors", problem, subjects=who)]


def _log_likelihoods(grouped: Grouped, memberships: Float[Array, "S n G"]) -> Float[Array, "S n G"]:
    """Of each group, but for a term of each subject."""
    shares = np.maximum(grouped.shares(), 1e-300)[:, None]
    return np.log(memberships / shares + 1e-300)


class Predictors(NamedTuple):
    """The logit, on the standardised terms."""

    terms: list[Term]
    grouped: Grouped
    estimates: Float[Array, " size"]
    covariance: Float[Array, "size size"]  # With the doubt about the groups.
    notes: list[Note]

    def table(self, level: float) -> pd.DataFrame:
        """For one unit of each, and with the intercept where all are 0."""
        others = self.grouped.members.shape[-1] - 1
        units = np.diag([1.0, *(1 / term.scale for term in self.terms)])
        units[0, 1:] = [-term.centre / term.scale for term in self.terms]
        units = np.kron(np.eye(others), units)
        estimates = units @ self.estimates
        errors = np.sqrt(np.diag(units @ self.covariance @ units.T))
        reach = ndtri(tail_probabilities(level)[2]) * errors
        labels = range(2, others + 2), [INTERCEPT, *(term.label for term in self.terms)]
        index = pd.MultiIndex.from_product(labels, names=["group", "covariate"])
        columns = {"estimate": estimates, "std_error": errors}
        return pd.DataFrame(
            columns | {"lower": estimates - reach, "upper": estimates + reach}, index
        )

    def memberships(self, stats: Statistics, covariates: Any) -> Float[Array, "n G"]:
        """Given both the paths and the covariates."""
        frame, is_whole, notes = _with_gaps(
            stats, covariates, "They are placed by their paths alone."
        )
        warn(*notes)
        by_draw = self.grouped.memberships_by_draw(stats.core.summary)
        found, design = by_draw.mean(0), _design(self.terms, frame)
        each = _log_likelihoods(self.grouped, by_draw[:, is_whole])
        found[is_whole] = normalise(log_odds(design, self.estimates) + each)[1].mean(0)
        return found


def _separation_notes(logit: Logit, beta: Array, terms: list[Term]) -> list[Note]:
    wider = logit._replace(prior_sds=_WIDER * logit.prior_sds).maximum(beta)
    drifts = np.abs(wider - beta).reshape(-1, 1 + len(terms))[:, 1:].max(0)
    if not (names := [term.label for term in picked(terms, drifts > _DRIFT)]):
        return []
    problem = (
        f"The groups are separated by {listing(names)}: at some of its values, a group has no "
        "members that can be seen. The odds ratio could then be any size, and only a weak prior "
        "keeps it finite."
    )
    remedy = "Report its direction and not its size, or merge rare categories."
    return [Note("separation", problem, remedy)]


def _one_group(result: Result) -> ValueError:
    m = max(result.components, 2)
    how = Phrase("fit that many and pass ", "pass ") if result.components == 1 else "pass "
    return refusal(
        "There is one separate group, so there is no membership to predict. For classes that "
        "overlap, ",
        spell(how, option("components", m), "."),
    )


@stage("fitting the predictors")
def fitted_predictors(result: Result, grouped: Grouped, covariates: Any) -> Predictors:
    if grouped.members.shape[-1] == 1:
        raise _one_group(result)
    stats = result.stats
    frame, is_whole, notes = _with_gaps(stats, covariates, "The odds ratios are of the others.")
    if not is_whole.any():
        raise ValueError(
            f"No subject has all of {listing(frame.columns, 20)}. Leave out the emptiest."
        )
    _require_distinct(terms := _terms(frame), design := _design(terms, frame))
    grouped = thinned_for_regression(grouped, stats)
    each = _log_likelihoods(grouped, grouped.memberships_by_draw(stats.core.summary)[:, is_whole])
    sds = np.r_[_OF_INTERCEPT, [PRIOR_SD] * len(terms)]
    logit = Logit(design, np.median(each, 0), subject_weights(stats)[is_whole], sds)
    beta = logit.maximum()
    moves = logit.moves(beta, each)
    moves -= moves.mean(0)
    separation = _separation_notes(logit, beta, terms)
    covariance = logit.covariance(beta, bool(separation)) + moves.T @ moves / len(moves)
    return Predictors(terms, grouped, beta, covariance, notes + separation)


def reported_predictors(result: Result) -> tuple[pd.DataFrame, list[Note]] | None:
    """The table for those that the result was asked to report, if it has several groups."""
    if not result.predictors or (count := result.grouping.count) == 1:
        return None
    found = fitted_predictors(result, result.grouping.grouped(count), list(result.predictors))
    return labelled_for(found.table(0.95), result), found.notes


def odds_ratios(table: pd.DataFrame) -> pd.DataFrame:
    ends = table.drop(index=INTERCEPT, level="covariate")[["estimate", "lower", "upper"]]
    return np.exp(ends.clip(-700, 700))
