"""Findings on standard output, as text or as JSON."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..base.limits import NO_LIMITS, as_given_limits
from ..estimate.statistics import model_and_paths
from ..model.descriptions import as_given_family, settings_of, shown_parameters
from ..model.random_effects import as_given
from ..report.findings import Findings, shown_tables
from ..results.ttmcmc import TTMCMCResult
from .pipes import ignoring_broken_pipe


def tell(found: Findings, as_json: bool, out: Path | None) -> None:
    with ignoring_broken_pipe(sys.stdout):
        if as_json:
            _print_json(found)
        else:
            _print_text(found, out)
    if as_json:
        return
    with ignoring_broken_pipe(sys.stderr):
        for label, texts in (("Warning", found.warnings), ("Note", found.notes)):
            print(*(f"\n{label}: {text}\n" for text in texts), sep="", end="", file=sys.stderr)


def _print_text(found: Findings, out: Path | None) -> None:
    result = found.fit.core
    print(
        *found.answer,
        "",
        *found.model,
        *found.remarks,
        "",
        f"SDE: {result.stats.sde!r}",
        result.headline(),
        sep="\n",
    )
    names = ["classification"] * (found.shown.core.grouping.count > 1) + [
        "class_covariates" if "class_covariates" in found.tables else "covariates",
        "odds_ratios",
        "time_to",
        "risk",
    ]
    tables = dict(found.tables)
    if "odds_ratios" in tables:  # It would look like the covariates' means above it.
        tables["odds_ratios"] = tables["odds_ratios"].rename(columns={"estimate": "odds_ratio"})
    asked = [tables[name] for name in names if name in tables]
    for table in [*asked, *shown_tables(result)]:
        print(f"\n{table.to_string(float_format='{:.4g}'.format, max_rows=60)}")
    for name in ("selection", "prior_sensitivity"):
        if name in found.tables:
            print(f"\n{found.tables[name].to_string(float_format='{:.2f}'.format)}")
    if out is not None:
        print(f"\nWrote {out / 'report.html'}, with the saved fit and tables beside it.")


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """JSON has no infinity, which odds can be."""
    rows = table.reset_index().to_dict("records")
    return [
        {key: None if cell is not pd.NA and cell == np.inf else cell for key, cell in row.items()}
        for row in rows
    ]


def _print_json(found: Findings) -> None:
    result, tables = found.fit.core, found.tables
    model = model_and_paths(result.stats)[0]
    probabilities = result.component_probabilities
    source = "posterior" if isinstance(result, TTMCMCResult) else "assumed"
    if found.by_bic:
        weights = np.exp((tables["selection"]["bic"].min() - tables["selection"]["bic"]) / 2)
        probabilities, source = weights / weights.sum(), "bic"
    parameters = {
        name: value.rename(str).to_dict() if isinstance(value, pd.Series) else value
        for name, value in shown_parameters(model).items()
    }
    document = {
        "answer": [*found.answer, *found.model, *found.remarks],
        "method": result.method,
        "subjects": len(result.stats),
        "adequate": result.adequate,
        "groups": result.grouping.count,
        "group_probabilities": result.grouping.probabilities.rename(str).to_dict(),
        "group_errors": result.grouping.errors.rename(str).to_dict(),
        "explained_by": [each.column for each in result.explainers],
        "outliers": result.grouping.outliers,
        "components": result.components,
        "component_probabilities": probabilities.rename(str).to_dict(),
        "probabilities_from": source,
        "warnings": [*found.warnings, *found.notes],
        "notes": found.notes,
        "sde": {
            "name": model.process.name,
            "method": model.method,
            "parameters": parameters,
            "random": as_given(model.names),
            "stationary": model.stationary,
            "origin": model.origin,
            "settings": settings_of(model),
            "family": as_given_family(model),
            "limits": as_given_limits(model.limits or NO_LIMITS, model.process.coordinates),
        },
        "seed": result.seed,
        "methods": found.methods,
        "tables": {name: _records(table) for name, table in tables.items()},
    }
    print(json.dumps(document, allow_nan=False, default=lambda _: None))
