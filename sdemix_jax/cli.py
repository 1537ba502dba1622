"""The `sdemix` command."""

import inspect
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import flags
from .data.arguments import SdemixWarning, listing
from .data.paths import Paths
from .data.reading import read_paths
from .fits.fit import Fit
from .fits.mle import fit_mle
from .fits.nuts import fit_nuts
from .fits.posterior import PosteriorFit
from .fits.selection import select_components
from .fits.sensitivity import prior_sensitivity
from .fits.ttmcmc import INTERRUPTED, TTMCMCFit, fit_ttmcmc
from .mixture.mixture import Mixture
from .mixture.prior import Prior
from .mixture.statistics import Statistics
from .sde import sdes
from .sde.kalman import LINEAR
from .sde.model import SDE
from .sde.ranking import rank_sdes
from .sde.reduction import statistics
from .sde.simulation import simulate

Tables = dict[str, pd.DataFrame]
_SDE_FLAGS = ("sigma", "gamma", "rate", "per_subject")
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
        print(f"sdemix: {flags.rephrase(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("sdemix: interrupted. Nothing was written.", file=sys.stderr)
        return 130


def _given(args: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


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
        _refuse(_given(args, _SDE_FLAGS), "needs --sde, to say which SDE it belongs to")
    else:
        known = inspect.signature(getattr(sdes, args.sde)).parameters
        _refuse(
            _given(args, _SDE_FLAGS).keys() - known,
            f"is not a parameter of {args.sde}. Leave it out",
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


def _choose_sde(args: Namespace, paths: Paths, tables: Tables) -> tuple[SDE, list[str]]:
    if args.sde is not None:
        return getattr(sdes, args.sde)(**_given(args, _SDE_FLAGS)), []
    ranking = rank_sdes(
        paths,
        {name: getattr(sdes, name)() for name in LINEAR} if args.exact or args.noise else None,
    )
    table = tables["sde_ranking"] = ranking.table
    sharing = table["diffusion"].iloc[0].replace("per ", "per-")
    chosen = f"Chose the SDE {table.index[0]}, with {sharing} diffusion parameters, by BIC"
    chosen += (
        f" ({table['delta_bic'].iloc[1]:,.1f} ahead of {table.index[1]})."
        if len(table) > 1
        else "."
    )
    if args.exact or args.noise:
        chosen += " Only linear SDEs were tried, by a likelihood that ignores coarseness and noise."
    if ranking.skipped:
        chosen += f" Ruled out {listing(list(ranking.skipped), quote=False)}: "
        chosen += next(iter(ranking.skipped.values()))
    return ranking.best, [chosen]


def _about(stats: Statistics) -> list[str]:
    """What a reader needs in order to interpret the numbers."""
    time, value = stats.paths._labels
    unit = time.split()[0].removesuffix("s") if time.startswith(("days", "steps")) else None
    lines = [f"Effects describe the change in {value!r} per {unit or f'unit of {time!r}'}."]
    if stats.sde._method == "euler" and np.median(stats.paths._lengths) < 20:
        lines.append(
            "Paths this short can hide measurement error from the checks. If the values have "
            "any, use a linear SDE with --noise estimate."
        )
    return lines


def _fit(args: Namespace, stats: Statistics, tables: Tables) -> Fit:
    options = _given(args, _METHOD_FLAGS[args.method]) | {"seed": args.seed}
    components = args.components
    if components is None and args.method != "ttmcmc":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SdemixWarning)  # The fit that is kept holds its own.
            selection = select_components(
                stats, args.max_components, seed=args.seed, **_given(args, _METHOD_FLAGS["mle"])
            )
        tables["selection"], components = selection.table, selection.best.components
        if args.method == "mle":
            return selection.best
    if args.method == "mle":
        return fit_mle(stats, components, **options)
    changes = {name: np.squeeze(value)[()] for name, value in _given(args, flags.PRIOR).items()}
    prior = replace(Prior.default(stats), **changes) if changes else None
    if args.method == "nuts":
        return fit_nuts(stats, components, prior, **options)
    fit = fit_ttmcmc(stats, prior, **options)
    if args.sensitivity and INTERRUPTED not in fit.warnings:
        tables["prior_sensitivity"] = prior_sensitivity(stats, fit.prior, args.seed)
    return fit


def _run(args: Namespace, caught: list[warnings.WarningMessage]) -> int:
    tables: Tables = {}
    paths, remarks = None, []
    if args.command == "demo":
        args, paths, note = _demo(args)
        remarks.append(note)
    _check_flags(args)
    paths = paths or read_paths(
        args.files if len(args.files) > 1 else args.files[0], **_given(args, flags.READING)
    )
    sde, chosen = _choose_sde(args, paths, tables)
    method = "exact" if args.exact or args.noise else "euler"
    fit = _fit(
        args, statistics(sde, paths, method, args.noise, checks=args.check_all or None), tables
    )

    from .plots import (
        folder,
        report,
    )  # Matplotlib is slow to import, so bad input is refused first.

    ours = [str(found.message) for found in caught if found.category is SdemixWarning]
    notes = [flags.rephrase(note) for note in dict.fromkeys([*fit._all_warnings(), *ours])]
    sentences = [
        *report.answer(fit, by_bic="selection" in tables),
        *_about(fit.stats),
        *chosen,
        *remarks,
    ]
    tables["summary"] = fit.summary()
    if isinstance(fit, TTMCMCFit):
        both = pd.concat([fit.component_probabilities, fit.component_errors], axis=1)
        tables["component_probabilities"] = both.loc[: fit._counts.max()]
    if isinstance(fit, PosteriorFit):
        tables["diagnostics"] = fit.diagnostics
    interrupted = INTERRUPTED in fit.warnings
    written = args.out is not None and not interrupted
    if written:
        files = tables | {"memberships": fit.memberships(), "effects": fit.effects()}
        title = f"Groups in {listing([Path(name).name for name in args.files], 3, quote=False)}"
        folder.write_folder(args.out, fit, files, report.page(fit, title, sentences, notes, files))

    if args.json:
        print(
            json.dumps(
                _as_json(fit, sentences, notes, tables), allow_nan=False, default=lambda _: None
            )
        )
    else:
        print(*sentences, "", f"SDE: {fit.stats.sde!r}", fit._headline(), sep="\n")
        for table in fit._shown():
            print(f"\n{table.to_string(float_format='{:.4g}'.format)}")
        for name in ("sde_ranking", "selection", "prior_sensitivity"):
            if name in tables:
                print(f"\n{tables[name].to_string(float_format='{:.2f}'.format)}")
        if written:
            print(f"\nWrote {args.out / 'report.html'}, with the saved fit and tables beside it.")
        sys.stdout.flush()
        print(*(f"\nWarning: {note}\n" for note in notes), sep="", end="", file=sys.stderr)
    return 130 if interrupted else 0


def _as_json(fit: Fit, sentences: list[str], notes: list[str], tables: Tables) -> dict[str, Any]:
    probabilities, source = (
        fit.component_probabilities,
        "posterior" if isinstance(fit, TTMCMCFit) else "assumed",
    )
    if "selection" in tables:
        weights = np.exp((tables["selection"]["bic"].min() - tables["selection"]["bic"]) / 2)
        probabilities, source = weights / weights.sum(), "bic"
    parameters = {
        name: value.rename(str).to_dict() if isinstance(value, pd.Series) else value
        for name, value in fit.stats.sde.parameters.items()
    }
    return {
        "answer": sentences,
        "method": fit.method,
        "subjects": len(fit.stats),
        "components": fit.components,
        "component_probabilities": probabilities.rename(str).to_dict(),
        "probabilities_from": source,
        "warnings": notes,
        "sde": {
            "name": fit.stats.sde._name,
            "method": fit.stats.sde._method,
            "parameters": parameters,
        },
        "seed": fit.seed,
        "tables": {name: table.reset_index().to_dict("records") for name, table in tables.items()},
    }
