"""What a release offers, as plain data. `python -m tests.released.surface` prints it.

Run that once in a checkout of each release, and keep the output beside this file.
"""

import argparse
import contextlib
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import sdemix_jax as sm
from sdemix_jax.cli import main

TRUTH = sm.Mixture([0.6, 0.4], [0.0, 2.0], [0.09, 0.09])
TIMES = np.linspace(0, 4, 101)
QUICK = {"chains": 1, "draws": 100, "warmup": 100}
COMMANDS = {
    "ttmcmc": "--chains 1 --draws 100",
    "sensitivity": "--sde ou --rate 1 --chains 1 --draws 100 --sensitivity",
    "nuts": "--sde ou --rate 1 --method nuts --components 2 --chains 1 --draws 100 --warmup 100",
    "mle": "--sde ou --rate 1 --method mle --max-components 2",
    # With few draws the number of groups is a toss-up here, and it names a column.
    "questions": "--sdes brownian --chains 1 --draws 2000 --covariates arm --time-to 1",
}


def _signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _layout(table):
    columns = [table.name] if isinstance(table, pd.Series) else table.columns
    return {"index": list(table.index.names), "columns": [str(name) for name in columns]}


def _library(paths):
    sde = sm.sdes.ornstein_uhlenbeck(0.3, rate=1.0)
    stats, design = sm.statistics(sde, paths), (TIMES, 0.0, 40)
    fits = {
        "mle": sm.fit_mle(stats, 2),
        "nuts": sm.fit_nuts(stats, 2, **QUICK),
        "ttmcmc": sm.fit_ttmcmc(stats, chains=1, draws=100),
    }
    objects = fits | {
        "paths": paths,
        "sde": stats.sde,
        "stats": stats,
        "mixture": TRUTH,
        "prior": sm.Prior(),
        "ranking": sm.rank_sdes(paths),
        "choice": sm.choose_model(paths, sdes="brownian"),
        "selection": sm.select_components(stats, 2, bootstrap=1),
        "divergence": sm.theory.kl_divergence(sde, TRUTH, TRUTH, *design, repeats=1),
    }
    found = {
        f"{owner}.{name}": getattr(thing, name)
        for owner, thing in objects.items()
        for name in dir(thing)
        if not name.startswith("_") and not hasattr(tuple, name)
    }
    for owner, module in {
        "sm": sm,
        "sdes": sm.sdes,
        "theory": sm.theory,
        "plots": sm.plots,
    }.items():
        found |= {f"{owner}.{name}": getattr(module, name) for name in module.__all__}
    for owner, fit in fits.items():
        for name in ("summary", "memberships", "same_component", "effects", "density", "predict"):
            found[f"{owner}.{name}()"] = getattr(fit, name)()
    fit, arms = fits["ttmcmc"], pd.DataFrame({"arm": np.arange(len(paths)) % 2})
    for name in ("groups", "group_summary", "trajectories"):
        found[f"ttmcmc.{name}()"] = getattr(fit, name)()
    found["ttmcmc.relate()"], found["ttmcmc.time_to()"] = fit.relate(arms), fit.time_to(1.0)
    found["paths.to_frame()"] = paths.to_frame()
    found["expected_information()"] = sm.theory.expected_information(sde, TRUTH, *design, repeats=1)
    found["standardised_posterior()"] = sm.theory.standardised_posterior(fits["nuts"], fits["mle"])
    return {
        "names": sorted(found),
        "signatures": {
            name: [p for p in _signature(thing) if not p[0].startswith("_")]
            for name, thing in found.items()
            if callable(thing) and thing is not sm.SdemixWarning and ".tree_" not in name
        },
        "tables": {
            name: _layout(thing)
            for name, thing in found.items()
            if isinstance(thing, pd.Series | pd.DataFrame)
        },
    }


def _flags():
    """From the parser that the command itself builds."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
        ) as parse,
        contextlib.suppress(SystemExit),
    ):
        main([])
    top = parse.call_args.args[0]
    parsers = {"sdemix": top} | next(a.choices for a in top._actions if a.dest == "command")
    return {
        f"{name} {flag}": {"values": action.nargs, "choices": sorted(action.choices or [])}
        for name, parser in parsers.items()
        for action in parser._actions
        for flag in action.option_strings
    }


def _outputs(paths):
    found = {}
    for name, flags in COMMANDS.items():
        with tempfile.TemporaryDirectory() as folder:
            file, out = Path(folder, "paths.csv"), Path(folder, "out")
            frame = paths.to_frame()
            frame.assign(arm=frame["subject"] % 2).to_csv(file, index=False)
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main(["fit", str(file), *flags.split(), "--json", "--out", str(out)]) == 0
            result = json.loads(printed.getvalue())
            found[f"{name}: keys"] = list(result)
            found[f"{name}: keys of sde"] = list(result["sde"])
            found[f"{name}: files"] = sorted(file.name for file in out.iterdir())
            # Columns that number the components depend on the draws.
            tables = {key: list(rows[0]) for key, rows in result["tables"].items()}
            tables |= {file.name: list(pd.read_csv(file)) for file in out.glob("*.csv")}
            for key, columns in tables.items():
                found[f"{name}: {key}"] = [c for c in columns if not c.isdigit() or c == "1"]
    return found


def surface():
    paths = sm.simulate(sm.sdes.ornstein_uhlenbeck(0.3, rate=1.0), TRUTH, TIMES, 0.0, 40, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.SdemixWarning)
        return _library(paths) | {"flags": _flags(), "outputs": _outputs(paths)}


if __name__ == "__main__":
    sections = [
        f'"{name}": {json.dumps(part)}'
        if isinstance(part, list)
        else f'"{name}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for name, part in surface().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
