"""`fit`: from data to an answer, with the model chosen on the way."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..base import arguments
from ..base.notes import has_kind, warn
from ..base.progress import bars
from ..base.wording import listing
from ..data.covariate_columns import read_to_adjust
from ..data.paths import Paths, limits_as_read
from ..model.adjustment import covariates_in
from ..model.terms import Adjust
from ..results.covariates import stored_covariates
from ..selection.choose_model import Choice, choose_model
from .fit_class import Fit, with_predictors
from .runners_up import rival_notes
from .ttmcmc import TTMCMCFit, fit_ttmcmc


def fit(
    data: Any,
    subject: Any = None,
    time: Any = None,
    value: Any = None,
    *,
    sdes: Sequence[str] | str | None = None,
    noise: Any = None,
    ignore: Sequence[str] | str | None = None,
    origin: Any = None,
    family: str | Mapping[str, str] | None = None,
    limits: Any = None,
    adjust: Adjust = None,
    joint: bool = True,
    predictors: Sequence[str] | str | None = None,
    seed: int = 0,
    tolerance: float | None = None,
    progress: bool | None = None,
    **reading: Any,
) -> TTMCMCFit:
    """Choose a model for the paths, and find their groups. Print the result to see both.

    Args:
        data: `Paths`, or anything that `read_paths` reads.
        subject, time, value, reading: as for `read_paths`.
        sdes, noise, ignore, origin, family, limits: restrict the search, as for `choose_model`.
        adjust: as for `statistics`. The columns that it names are read, whether they change or not.
        joint: whether the events of `event=(time, status)` are modelled too, as for `statistics`.
        predictors: columns whose odds ratios of membership the answer and the report should give.
        seed, tolerance, progress: as for `fit_ttmcmc`.
    """
    seed = arguments.whole("seed", seed, 0)
    tolerance = None if tolerance is None else arguments.number("tolerance", tolerance, 0, 1)
    columns = {"subject": subject, "time": time, "value": value}
    reading = {name: given for name, given in columns.items() if given is not None} | reading
    if isinstance(data, Paths) and reading:
        raise TypeError(
            f"The data are Paths already, so {listing(list(reading))} cannot apply. Leave it "
            "out, or give the file."
        )
    search: dict[str, Any] = {
        "sdes": sdes,
        "noise": noise,
        "ignore": ignore,
        "origin": origin,
        "adjust": adjust,
    }
    search |= {"family": family, "joint": joint}
    with bars(progress):
        if not isinstance(data, Paths):
            data = read_to_adjust(data, covariates_in(adjust), predictors, limits=limits, **reading)
            limits = None if limits is None else limits_as_read(data, limits)
        if predictors is not None:
            stored_covariates(data, predictors)  # A wrong name should not wait for the fit.
        choice = choose_model(data, **search, limits=limits)
        found = fit_ttmcmc(choice.best, seed=seed, tolerance=tolerance)
        weigh_rivals(choice, found)
        if not has_kind(found.core.warnings, "interrupted"):
            warn(*(note for note in found.warnings if has_kind([note], "misfit")))
    return with_predictors(found, predictors)


def weigh_rivals(choice: Choice, found: Fit) -> None:
    """Adds a warning to the fit if a close runner-up gives other groups."""
    if not has_kind(found.core.warnings, "interrupted"):
        notes = rival_notes(choice, found.core)
        found.core.warnings.extend(notes)
        warn(*notes)
