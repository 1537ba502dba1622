"""The part of the command that reads, which needs no JAX."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from ..base.folders import require_room
from ..base.notes import for_shell
from ..base.wording import listing
from ..data.covariate_columns import read_to_adjust
from ..data.paths import Paths, causes_of, follow_up_of
from ..data.reading.sources import find_sources
from ..data.subsets import take
from ..data.weights import effective_size
from ..report.titles import FILES
from . import flags
from .checks import given, grouped, listed


def _files(args: Namespace) -> list[str] | str:
    return args.files if len(args.files) > 1 else args.files[0]


def require_room_for_results(args: Namespace) -> None:
    sources = [] if args.command == "demo" else find_sources(_files(args), [])
    require_room(args.out, FILES, (Path(file) for _, file in sources))


def read(args: Namespace) -> Paths:
    options = given(args, flags.READING) | {"where": grouped(args.where)}
    options |= {name: listed(vars(args)[name]) for name in ("covariates", "varying", "categories")}
    options["predictors"] = listed(vars(args).get("predictors"))
    adjusted = [column for _, column in listed(vars(args).get("adjust")) or ()]
    return read_to_adjust(_files(args), list(dict.fromkeys(adjusted)), **options)


def show(paths: Paths) -> None:
    """How the files were understood, and the first points of the first subjects."""
    times, values = np.concatenate(paths.times), np.concatenate(paths.values)
    print(*paths.core.read_as, "", paths, f"Subjects: {listing(paths.subjects, 10)}", sep="\n")
    print(f"Times, as {paths.core.labels[0]!r}: {times.min():.6g} to {times.max():.6g}")
    print(f"Values: {np.nanmin(values):.6g} to {np.nanmax(values):.6g}")
    if words := paths.core.categories:
        print(f"From 0 up, they stand for {listing(words, 20)}")
    if paths.censored is not None:
        sides = np.concatenate(paths.censored)
        print(f"Censored: {(sides < 0).sum():,} below and {(sides > 0).sum():,} above")
    if paths.covariates is not None:
        print(f"Covariates: {listing(paths.covariates.columns, 20)}")
    if paths.varying is not None:
        print(f"Covariates at each point: {listing(paths.varying.columns, 20)}")
    if paths.weights is not None:
        low, high, size = paths.weights.min(), paths.weights.max(), effective_size(paths.weights)
        print(f"Weights: {low:.6g} to {high:.6g}, with an effective size of {size:,.0f}")
    if (doses := paths.doses) is not None:
        low, high = doses["amount"].agg(["min", "max"])
        print(f"Doses: {len(doses):,}, of {low:.6g} to {high:.6g}")
    if paths.events is not None:
        ends, happened = follow_up_of(paths)
        causes, names = causes_of(paths)
        for k, name in enumerate(names[1:], 2):
            print(f"Competing ends by {name!r}: {(causes == k).sum():,}")
        print(
            f"Events: {happened.sum():,}. Follow-up ends from {ends.min():.6g} to {ends.max():.6g}"
        )
    first = take(paths, range(min(len(paths), 3))).to_frame().groupby("subject").head(4)
    print(f"\n{first.to_string(index=False)}")
    print(*(f"\nNote: {for_shell(note)}\n" for note in paths.warnings), sep="", end="")
