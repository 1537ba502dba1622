"""Which flags go together. Nothing here loads a numerical library, so a mistake is told at once."""

import os
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

from ..base.wording import listing
from . import flags

SDE_FLAGS = """sigma gamma rate per_subject knots degree shapes period log levels timing by_timing
reverts number oral""".split()
LIKELIHOODS = ("euler", "exact", "filter")
METHOD_FLAGS = {
    "ttmcmc": ["chains", "draws", "warmup", "tolerance", "moves", "merge"],
    "nuts": ["chains", "draws", "warmup", "target_accept"],
    "mle": ["covariance", "fixed", "starts"],
}
_ALSO_ALLOWED = {
    "ttmcmc": [*flags.PRIOR, "sensitivity"],
    "nuts": [*flags.PRIOR, "components"],
    "mle": ["components", "max_components"],
}


def given(args: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def listed(lists: list[list[Any]] | None) -> list[Any] | None:
    """Names may be separated by commas or spaces, and the flag repeated."""
    return None if lists is None else [name for names in lists for name in names]


def grouped(pairs: Iterable[tuple[str, str]] | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for key, value in pairs or ():
        found.setdefault(key, []).append(value)
    return found


def refuse(names: Any, reason: str) -> None:
    if names:
        shown = [
            f"--{'prior-' * (name == 'mean')}{name.replace('_', '-')}" for name in sorted(names)
        ]
        raise ValueError(f"{listing(shown, 10, quote=False)} {reason}.")


def check_flags(args: Namespace) -> None:
    allowed = {method: {*names, *_ALSO_ALLOWED[method]} for method, names in METHOD_FLAGS.items()}
    used = {
        name
        for name, value in given(args, list(set().union(*allowed.values()))).items()
        if value is not False or name == "merge"
    }
    refuse(
        used - allowed[args.method],
        f"cannot be used with --method {args.method}. Leave it out, or see --help for its method",
    )
    if args.sde is None:
        refuse(
            given(args, [*SDE_FLAGS, "random", "stationary", *["euler"] * args.euler]),
            "needs --sde, to say which SDE it belongs to",
        )
    if args.sde is not None:
        refuse(
            given(args, ["sdes", "ignore"]),
            "restricts the search for a model, and there is none with --sde. Leave out one",
        )
    if args.select_components is not None and not 1 <= args.select_components <= 30:
        raise ValueError(f"--select-components is {args.select_components}. Give 1 to 30.")
    if len(methods := [name for name in LIKELIHOODS if getattr(args, name)]) > 1:
        refuse(methods, "are different methods. Give one of them")
    if len(widths := given(args, ["dof", "scale"])) == 1:
        refuse(widths, "states half of a fixed prior. Give both --dof and --scale, or neither")
    if args.threshold is None:
        refuse(
            given(args, ["direction", "coordinate"]),
            "needs --time-to, to say what is to be reached",
        )
        if not (args.event and args.joint):
            refuse(
                given(args, ["horizon"]), "needs --time-to, or events that are modelled (--event)"
            )
    if args.out is not None:
        nearest = next(
            folder
            for folder in (args.out.absolute(), *args.out.absolute().parents)
            if folder.exists()
        )
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise ValueError(
                f"Cannot write in {args.out}. Give --out a folder that you can write to."
            )
