"""The `sdemix` command."""

import inspect
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.notes import SdemixWarning, for_shell, has_kind
from ..base.words import listing
from ..fitting.analysis import Plan, analyse
from ..mixture.mixture import Mixture
from ..paths.paths import Paths, read_paths
from ..sde import sdes
from ..sde.simulation import simulate
from . import flags, output

_SDE_FLAGS = ("sigma", "gamma", "rate", "per_subject")
# These suit one set of effects, so the model around them cannot be searched for.
_OF_EFFECTS = ("mean", "dof", "scale", "fixed")
_METHOD_FLAGS = {
    "ttmcmc": ["chains", "draws", "warmup", "tolerance", "moves"],
    "nuts": ["chains", "draws", "warmup", "target_accept"],
    "mle": ["covariance", "fixed", "starts"],
}
_ALSO_ALLOWED = {
    "ttmcmc": [*flags.PRIOR, "sensitivity"],
    "nuts": [*flags.PRIOR, "components"],
    "mle": ["components", "max_components"],
}


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0, with 2 for bad input, or with 130 if interrupted."""
    args = flags.parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SdemixWarning)
            return _run(args, caught)
    except (ValueError, OSError) as error:
        print(
            f"sdemix: {for_shell(error.args[0] if len(error.args) == 1 else error)}",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("sdemix: interrupted. Nothing was written.", file=sys.stderr)
        return 130


def _given(args: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _listed(given: list[list[str]] | None) -> list[str] | None:
    """Names may be separated by commas or spaces, and the flag repeated."""
    return None if given is None else [name for names in given for name in names]


def _refuse(names: Any, reason: str) -> None:
    if names:
        shown = [
            f"--{'prior-' * (name == 'mean')}{name.replace('_', '-')}" for name in sorted(names)
        ]
        raise ValueError(f"{listing(shown, 10, quote=False)} {reason}.")


def _check_flags(args: Namespace) -> None:
    allowed = {method: {*names, *_ALSO_ALLOWED[method]} for method, names in _METHOD_FLAGS.items()}
    used = {
        name
        for name, value in _given(args, list(set().union(*allowed.values()))).items()
        if value is not False
    }
    _refuse(
        used - allowed[args.method],
        f"cannot be used with --method {args.method}. Leave it out, or see --help for its method",
    )
    if args.sde is None:
        _refuse(
            _given(args, [*_SDE_FLAGS, "random", "stationary"]),
            "needs --sde, to say which SDE it belongs to",
        )
    else:
        known = inspect.signature(getattr(sdes, args.sde)).parameters
        _refuse(
            _given(args, _SDE_FLAGS).keys() - known,
            f"is not a parameter of {args.sde}. Leave it out",
        )
    if args.sde is not None or _given(args, _OF_EFFECTS):
        _refuse(
            _given(args, ["sdes", "ignore"]),
            "restricts the search for a model, and there is none with --sde or with flags for "
            "its effects. Leave out one or the other",
        )
    if args.exact and args.filter:
        raise ValueError("--exact and --filter are two methods. Give one of them.")
    if args.threshold is None:
        _refuse(
            _given(args, ["horizon", "direction", "coordinate"]),
            "needs --time-to, to say what is to be reached",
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


def _demo(args: Namespace) -> tuple[Namespace, Paths, str]:
    truth = Mixture([0.6, 0.4], [-0.5, -1.8], [0.25**2, 0.25**2])
    paths = simulate(sdes.geometric(0.1), truth, np.linspace(0, 1, 501), 1.0, 100, args.seed)
    defaults = flags.parser().parse_args(["fit", "demo", "--sde", "geometric"])
    note = (
        "These paths were simulated from 2 groups: 60% with mean growth -0.5 and 40% with -1.8, "
        "both with sd 0.25."
    )
    return Namespace(**vars(defaults) | vars(args)), paths, note


def _plan(args: Namespace) -> Plan:
    sde = args.sde and getattr(sdes, args.sde)(**_given(args, _SDE_FLAGS))
    method = "exact" if args.exact or args.noise else "euler"
    if args.filter or (args.noise and not args.exact and sde and not sde.core.equation.linear):
        method = "filter"
    search = {
        "sdes": _listed(args.sdes),
        "noise": args.noise,
        "ignore": _listed(args.ignore),
        "checks": args.check_all or None,
        "sums": not (args.exact or args.filter),
    }
    return Plan(
        sde=sde,
        search=None if _given(args, _OF_EFFECTS) else search,
        reduction={
            "method": method,
            "noise": args.noise or 0.0,
            "checks": args.check_all or None,
            "random": _listed(args.random),
            "stationary": bool(args.stationary),
        },
        method=args.method,
        options=_given(args, _METHOD_FLAGS[args.method]),
        prior={name: np.squeeze(value)[()] for name, value in _given(args, flags.PRIOR).items()},
        components=args.components,
        sensitivity=args.sensitivity,
        crossing=_given(args, ["threshold", "horizon", "direction", "coordinate"]),
        seed=args.seed,
    )


def _run(args: Namespace, caught: list[warnings.WarningMessage]) -> int:
    paths, remarks = None, []
    if args.command == "demo":
        args, paths, note = _demo(args)
        remarks.append(note)
    _check_flags(args)
    paths = paths or read_paths(
        args.files if len(args.files) > 1 else args.files[0],
        covariates=_listed(args.covariates),
        **_given(args, flags.READING),
    )
    found = analyse(paths, _plan(args))
    raised = [each.message.args[0] for each in caught if isinstance(each.message, SdemixWarning)]
    interrupted = has_kind(found.warnings, "interrupted")
    found = found._replace(
        remarks=[*found.remarks, *remarks], warnings=[*found.warnings, *raised]
    ).for_shell()
    out = None if interrupted else args.out
    if out is not None:
        from ..plots.folder import write_folder  # Matplotlib is slow to import.

        names = listing([Path(name).name for name in args.files], 3, quote=False)
        write_folder(out, found, f"Groups in {names}")
    if args.json:
        output.print_json(found)
    else:
        output.print_text(found, out)
    return 130 if interrupted else 0
