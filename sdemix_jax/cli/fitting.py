"""The part of the command that needs JAX: from paths and flags to printed and written findings."""

import inspect
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..base.notes import SdemixWarning, has_kind
from ..base.wording import listing
from ..data.paths import Paths, limits_as_read
from ..fitting.command_analysis import Plan, analyse
from ..model import sdes
from ..selection.search_space import Options
from . import flags, output
from .checks import LIKELIHOODS, METHOD_FLAGS, SDE_FLAGS, given, grouped, listed, refuse


def _plan(args: Namespace, paths: Paths) -> Plan:
    if args.sde is not None:
        known = inspect.signature(getattr(sdes, args.sde)).parameters
        refuse(
            given(args, SDE_FLAGS).keys() - known, f"is not a parameter of {args.sde}. Leave it out"
        )
    lists = given(args, ["knots", "timing"])
    settings = given(args, SDE_FLAGS) | {name: listed(each) for name, each in lists.items()}
    settings |= {"sigma": None} if args.sigma == "estimate" else {}
    sde = args.sde and getattr(sdes, args.sde)(**settings)
    method = next((name for name in LIKELIHOODS if getattr(args, name)), None)
    search = Options(
        sdes=listed(args.sdes),
        noise=args.noise,
        ignore=listed(args.ignore),
        origin=args.origin,
        family=args.family,
        limits=args.limits and limits_as_read(paths, args.limits),
        adjust=grouped(listed(args.adjust)) or None,
        joint=args.joint,
        sums=not (args.exact or args.filter),
    )
    crossing = given(args, ["threshold", "horizon", "direction", "coordinate"])
    return Plan(
        sde=sde,
        search=search,
        reduction={
            "method": method,
            **given(args, ["noise", "origin", "family"]),
            "checks": args.check_all or None,
            "adjust": search.adjust,
            "joint": args.joint,
            "random": listed(args.random),
            "stationary": bool(args.stationary),
        },
        method=args.method,
        options=given(args, METHOD_FLAGS[args.method]),
        prior={name: np.squeeze(value)[()] for name, value in given(args, flags.PRIOR).items()},
        components=args.components,
        most_compared=args.select_components,
        sensitivity=args.sensitivity,
        crossing=crossing if "threshold" in crossing else None,
        horizon=args.horizon,
        predictors=listed(args.predictors),
        seed=args.seed,
    )


def fit_and_tell(
    args: Namespace, paths: Paths, remarks: list[str], caught: list[warnings.WarningMessage]
) -> int:
    found = analyse(paths, _plan(args, paths))
    raised = [each.message.args[0] for each in caught if isinstance(each.message, SdemixWarning)]
    raised = [note for note in raised if note not in found.fit.core.warnings]  # They are weighed.
    interrupted = has_kind(found.warnings, "interrupted")
    found = found._replace(
        answer=[*found.answer, *remarks], warnings=[*found.warnings, *raised]
    ).for_shell()
    written = None
    try:
        if args.out is not None and not interrupted:
            from ..saving.output_folder import write_folder  # Matplotlib is slow to import.

            names = listing([Path(name).name for name in args.files], 3, quote=False)
            write_folder(args.out, found, f"Groups in {names}")
            written = args.out
    except OSError:  # The answer is worth having even so.
        output.tell(found, args.json, None)
        raise
    output.tell(found, args.json, written)
    return 130 if interrupted or has_kind(found.warnings, "search interrupted") else 0
