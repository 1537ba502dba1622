"""The part of the schema that holds the statistics, with their model and paths."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.clock import Calendar, Source
from ..base.notes import Note, Phrase
from ..data.paths import Paths, causes_of, follow_up_of
from ..data.reading.events import events_frame
from ..data.reading.sizes import SIZES
from ..data.regimens import Regimens, all_doses, as_regimens, dose_records
from ..estimate.statistics import Statistics, build_statistics, log_constants, model_and_paths
from ..marginal.euler import Regression
from ..marginal.euler_block import EulerBlock
from ..marginal.factors import Reduced
from ..marginal.integration import with_settled_sites
from ..marginal.likelihood import Likelihood
from ..marginal.model_likelihood import likelihood_of
from ..mixture.gaussian_factors import Evidence, Factors, Summary, single
from ..mixture.merging import Merged
from ..model.model import Model
from ..model.sde import as_sde
from .covariate_schema import read_covariates, write_covariates
from .model_schema import Plain, read_limits, read_model, write_limits, write_model

# Spelled out, so that a new field of a dose cannot change the format unnoticed.
_DOSE = "time amount duration compartment steady_interval after_value row file".split()


def write_notes(notes: Iterable[str]) -> list[Any]:
    return [
        {
            "kind": note.kind,
            "problem": [note.problem, note.problem.shell],
            "remedy": [note.remedy, note.remedy.shell],
            "subjects": note.subjects,
        }
        if isinstance(note, Note)
        else str(note)
        for note in notes
    ]


def read_notes(plain: list[Any]) -> list[str]:
    return [
        note
        if isinstance(note, str)
        else Note(
            note["kind"],
            Phrase(*note["problem"]),
            Phrase(*note["remedy"]),
            subjects=note["subjects"],
        )
        for note in plain
    ]


def write_statistics(stats: Statistics) -> Plain:
    plain = {
        "u": stats.u,
        "v": stats.v,
        "subjects": stats.subjects,
        "names": stats.names,
        "warnings": write_notes(stats.warnings),
    }
    if stats.sde is None:
        return plain | {"reduced": _write_reduced(stats.core._replace(likelihood=None))}
    (model, paths), core = model_and_paths(stats), stats.core
    if model.process.key is None and model.process.has_code:  # Its code will be gone.
        core = core._replace(log_constants=log_constants(stats))
    return plain | {
        "reduced": _write_reduced(core),
        "sde": write_model(model),
        "paths": _write_paths(paths),
    }


def _write_evidence(evidence: Evidence) -> Plain:
    return {"root": evidence.root, "y": evidence.y}


def _read_evidence(plain: Plain) -> Evidence:
    return Evidence(plain["root"], plain["y"])


def _write_factors(factors: Factors) -> Plain:
    weights = {"log_weights": factors.log_weights, "owners": factors.owners}
    return _write_evidence(factors.terms) | weights


def _read_factors(plain: Plain, each: Evidence) -> Factors:
    return Factors(_read_evidence(plain), plain["log_weights"], plain["owners"], each)


def write_merged(few: Merged) -> Plain:
    finer = few.finer and _write_factors(few.finer) | {"single": _write_evidence(few.finer.single)}
    return {"deputies": few.representatives, "counts": few.counts, "finer": finer}


def read_merged(plain: Plain) -> Merged:
    finer = plain["finer"] and _read_factors(
        plain["finer"], _read_evidence(plain["finer"]["single"])
    )
    return Merged(plain["deputies"], plain["counts"], finer)


def _write_reduced(core: Reduced) -> Plain:
    plain = _write_evidence(core.evidence) | {
        "ratio": core.ratio,
        "level": core.log_constants,
        "approximate": core.likelihood is not None,
    }
    if isinstance(factors := core.summary, Factors):
        plain["factors"] = _write_factors(factors)
    sums, *others = core.likelihood.blocks if core.likelihood else [None]
    if isinstance(sums, EulerBlock) and not others:  # Its paths may have stayed on Dask.
        plain["sums"] = _write_evidence(sums.evidence) | {
            "left": sums.unexplained,
            "log_variance": sums.log_variance,
            "steps": sums.steps,
        }
    return plain


def _read_reduced(plain: Plain, model: Model | None, paths: Paths | None) -> Reduced:
    summary: Summary = _read_evidence(plain)
    if factors := plain.get("factors"):
        summary = _read_factors(factors, single(summary))
    likelihood: Likelihood | None = None
    if plain["approximate"] and model is not None and paths is not None:
        if sums := plain.get("sums"):
            kept = Regression(
                _read_evidence(sums), sums["left"], sums["log_variance"], sums["steps"]
            )
            likelihood = likelihood_of(model, paths, lambda *_: kept)
        elif model.process.has_code:
            likelihood = with_settled_sites(likelihood_of(model, paths), model.reference)
    return Reduced(summary, plain["ratio"], plain["level"], likelihood)


def read_statistics(plain: Plain) -> Statistics:
    subjects, model, paths = tuple(plain["subjects"]), None, None
    if "sde" in plain:
        model, paths = read_model(plain["sde"], subjects), _read_paths(plain["paths"], subjects)
        model = replace(model, day_zero=paths.core.day_zero)
    core, notes = _read_reduced(plain["reduced"], model, paths), read_notes(plain["warnings"])
    sde = None if model is None else as_sde(model)
    return build_statistics(
        core, subjects, plain["names"], notes, sde, paths, (plain["u"], plain["v"])
    )


def _write_paths(paths: Paths) -> Plain:
    calendar, (causes, names) = paths.core.calendar, causes_of(paths)
    events = {"ends": follow_up_of(paths)[0], "happened": 1.0 * causes, "causes": names}
    return {
        "times": np.concatenate(paths.times),
        "values": np.concatenate(paths.values),
        "lengths": paths.lengths,
        "calendar": calendar
        and {"dates": calendar.dates.astype(str).tolist(), "counted": calendar.counted},
        "ends_only": paths.core.ends_only,
        "labels": paths.core.labels,
        "coordinates": paths.coordinates,
        "warnings": write_notes(paths.warnings),
        "censored": paths.censored and np.concatenate(paths.censored),
        "rows": paths.rows and np.concatenate(paths.rows),
        "files": paths.core.files,
        "limits": write_limits(paths.core.limits, paths.coordinates),
        "categories": paths.core.categories,
        "other_ends": paths.core.other_ends,
        "effects": paths.effects,
        "components": paths.components,
        "covariates": None if paths.covariates is None else write_covariates(paths.covariates),
        "varying": None if paths.varying is None else write_covariates(paths.varying),
        "events": None if paths.events is None else events,
        **{word: (each := getattr(paths, word)) and np.concatenate(each) for word in SIZES},
        "weights": paths.weights,
        "doses": paths.regimens and _write_doses(paths.regimens),
    }


def _write_doses(regimens: Regimens) -> Plain:
    doses, owners = all_doses(regimens)
    return {"owners": owners} | {key: doses[key].astype(float) for key in _DOSE}


def _read_doses(plain: Plain, n: int) -> Regimens:
    doses = dose_records(len(plain["owners"]), **{key: plain[key] for key in _DOSE})
    return as_regimens(doses, plain["owners"], n)


def _read_paths(plain: Plain, subjects: tuple[Any, ...]) -> Paths:
    cuts, calendar = np.cumsum(plain["lengths"])[:-1], plain["calendar"]
    if calendar:
        # Some files hold offsets, which differ over a clock change.
        dates = pd.to_datetime(calendar["dates"], format="ISO8601", utc=True).tz_convert(None)
        calendar = Calendar(dates, calendar["counted"])
    by_point: dict[str, Any] = {
        key: None if plain[key] is None else tuple(np.split(plain[key], cuts))
        for key in ("times", "values", "censored", "rows", *SIZES)
    }
    index, events = pd.Index(subjects, name="subject"), plain["events"]
    return Paths(
        **by_point,
        events=events and events_frame(events["ends"], events["happened"], events["causes"], index),
        regimens=plain["doses"] and _read_doses(plain["doses"], len(subjects)),
        weights=plain["weights"],
        subjects=subjects,
        warnings=tuple(read_notes(plain["warnings"])),
        effects=plain["effects"],
        components=plain["components"],
        covariates=read_covariates(plain["covariates"], index),
        varying=read_covariates(plain["varying"], None),
        core=Source(
            calendar,
            tuple(plain["labels"]),
            plain["ends_only"],
            tuple(plain["coordinates"]),
            files=tuple(plain["files"]),
            limits=read_limits(plain["limits"], plain["coordinates"]),
            categories=tuple(plain["categories"]),
            other_ends=tuple(plain["other_ends"]),
        ),
    )
