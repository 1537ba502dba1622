"""Reading the columns that `adjust` names, when the user has not said whether they change."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ..base import arguments
from .paths import Paths, beginnings, owners_of, read_paths


def read_to_adjust(
    file: Any, names: Sequence[str], predictors: Any = None, **options: Any
) -> Paths:
    """`read_paths`, with these covariates as well: each as fixed, unless it changes."""
    if predictors is not None:
        fixed = *arguments.distinct(options.get("covariates")), *arguments.distinct(predictors)
        options["covariates"] = list(dict.fromkeys(fixed))
    asked = arguments.distinct(options.pop("varying", None))
    names = [
        name
        for name in names
        if name not in (*asked, *arguments.distinct(options.get("covariates")))
    ]
    return with_fixed(read_paths(file, varying=[*asked, *names], **options), names)


def with_fixed(paths: Paths, names: Sequence[str]) -> Paths:
    """With those of the named covariates that never change held once for each subject."""
    if (varying := paths.varying) is None:
        return paths
    counts = varying.groupby(owners_of(paths)).nunique().max()
    if not (names := [name for name in names if counts[name] <= 1]):
        return paths
    fixed = (
        varying[names].iloc[beginnings(paths)].set_axis(pd.Index(paths.subjects, name="subject"))
    )
    return replace(
        paths,
        covariates=pd.concat([paths.covariates, fixed], axis=1),
        varying=varying.drop(columns=names) if len(names) < varying.shape[1] else None,
    )
