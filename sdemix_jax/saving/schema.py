"""What a saved fit holds. Every key is spelled out here, so no new field changes a file.

docs/files.md describes the format. A change to a key needs a new FORMAT, a migration from the
one before, and a fixture in tests/fixtures.
"""

import json
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.notes import Phrase, for_shell
from ..base.progress import stage
from ..checks.verdicts import Verdict
from ..estimate.shared_errors import SharedErrors
from ..estimate.statistics import Statistics
from ..inference.prior import Constants, Prior, Regime, prior_frame
from ..inference.ttmcmc.chain import Record, as_draws
from ..inference.ttmcmc.run import Checkpoint
from ..mixture.continuum import Continuum
from ..mixture.draws import Draws
from ..results.adequacy import Adequacy
from ..results.explaining_columns import Explainer
from ..results.mle import MLEResult
from ..results.nuts import NUTSResult
from ..results.posterior import PosteriorResult
from ..results.stored_result import Result
from ..results.ttmcmc import TTMCMCResult
from . import netcdf
from .migrations import migrated
from .model_schema import Plain
from .statistics_schema import (
    read_merged,
    read_notes,
    read_statistics,
    write_merged,
    write_notes,
    write_statistics,
)

FORMAT = 15
# These keys are also the names of fields.
_DRAWS = ("weights", "means", "covariances")
_PRIOR = ("mean", "mean_scale", "dof", "scale", "weight_variance", "max_components", "learned")
_REGIME = ("alikeness", "firmness", "variance", "odds", "waived_effects")
_MLE = """log_likelihood starts starts_at_best boundary table marks fixed diagonal equal observed
score_products""".split()
_RUN = ("moves", "move_names", "scales", "thin", "steps", "sizes", "generators", "strides")
_SHARED_ERRORS = """covariance step weights means covariances spreads logit_slopes mean_slopes
covariance_slopes""".split()
_VERDICT = ("check", "size", "limit", "p_value", "where", "finding", "hint")
_CONTINUUM = ("means", "covariance", "is_ring", "lead")
_EXPLAINER = ("column", "explained", "p_value")
_Common = tuple[Statistics, int, list[str], Draws]  # The fields of `Result`.


@stage("saving")
def save(result: Result, file: str | os.PathLike[str]) -> None:
    errors = result.shared_errors
    plain: Plain = {
        "stats": write_statistics(result.stats),
        "seed": result.seed,
        "warnings": write_notes(result.warnings),
        "shared_errors": errors and {key: getattr(errors, key) for key in _SHARED_ERRORS},
        "effect_moves": result.effect_moves,
        "checks": result.adequacy and [_with_remedy(v, _VERDICT) for v in result.adequacy.verdicts],
        "continuum": result.continuum
        and {key: getattr(result.continuum, key) for key in _CONTINUUM},
        "predictors": result.predictors,
        "explainers": [_with_remedy(each, _EXPLAINER) for each in result.explainers],
    }
    if not isinstance(result, TTMCMCResult):  # Its draws follow from its rows.
        plain["draws"] = dict(zip(_DRAWS, result.draws, strict=True))
    attributes = {"sdemix_format": FORMAT, "method": result.method, "seed": str(result.seed)}
    attributes["library_versions"] = json.dumps(result.versions)
    if isinstance(result, PosteriorResult):
        plain |= _write_posterior(result)
        attributes["prior"] = json.dumps(plain["prior"])
    netcdf.write(
        file, attributes, plain | _METHODS[result.method][0](result), result.arviz_groups()
    )


@stage("loading")
def restore(file: str | os.PathLike[str]) -> Result:
    attributes, plain = netcdf.read(file, FORMAT)
    plain = migrated(plain, int(attributes["sdemix_format"]))
    if "draws" in plain:
        draws = Draws(*(plain["draws"][key] for key in _DRAWS))
    else:
        draws = as_draws(_read_record(plain), prior_frame(_read_prior(plain)))
    common = read_statistics(plain["stats"]), plain["seed"], read_notes(plain["warnings"]), draws
    result, errors = _METHODS[attributes["method"]][1](common, plain), plain["shared_errors"]
    errors = errors and SharedErrors(**{key: errors[key] for key in _SHARED_ERRORS})
    # These are otherwise found when first needed, which takes the code of the SDE.
    vars(result).update(shared_errors=errors, effect_moves=plain["effect_moves"])
    vars(result)["versions"] = json.loads(attributes["library_versions"])
    if plain["checks"] is not None:
        verdicts = [Verdict(**_fields(each, _VERDICT)) for each in plain["checks"]]
        vars(result)["adequacy"] = Adequacy(verdicts)
    bent = plain["continuum"]
    vars(result)["continuum"] = bent and Continuum(**{key: bent[key] for key in _CONTINUUM})
    if plain["explainers"] is not None:
        vars(result)["explainers"] = [
            Explainer(**_fields(each, _EXPLAINER)) for each in plain["explainers"]
        ]
    return result.with_predictors(plain["predictors"])


def _with_remedy(row: Verdict | Explainer, keys: tuple[str, ...]) -> Plain:
    return {key: getattr(row, key) for key in keys} | {
        "remedy": [str(row.remedy), for_shell(row.remedy)]
    }


def _fields(plain: Plain, keys: tuple[str, ...]) -> Plain:
    return {key: plain[key] for key in keys} | {"remedy": Phrase(*plain["remedy"])}


def _write_posterior(result: PosteriorResult) -> Plain:
    prior = {key: np.asarray(getattr(result.prior, key)).tolist() for key in _PRIOR}
    variance, regimes = result.prior.constants
    prior |= {
        "variance": variance,
        "regimes": [{key: getattr(each, key) for key in _REGIME} for each in regimes],
    }
    return {"prior": prior, "chains": result.chains, "diagnostics": result.diagnostics}


def _read_prior(plain: Plain) -> Prior:
    prior = plain["prior"]
    regimes = (Regime(**each | {"odds": tuple(each["odds"])}) for each in prior["regimes"])
    constants = Constants(prior["variance"], tuple(regimes))
    return Prior(**{key: prior[key] for key in _PRIOR}, constants=constants)


def _read_posterior(plain: Plain) -> tuple[Prior, int, dict[str, list[float]]]:
    return _read_prior(plain), plain["chains"], plain["diagnostics"]


def _write_mle(result: MLEResult) -> Plain:
    return {key: getattr(result, key) for key in _MLE}


def _read_mle(common: _Common, plain: Plain) -> MLEResult:
    return MLEResult(*common, **{key: plain[key] for key in _MLE})


def _write_nuts(result: NUTSResult) -> Plain:
    return {"sample_stats": result.sample_stats}


def _read_nuts(common: _Common, plain: Plain) -> NUTSResult:
    return NUTSResult(*common, *_read_posterior(plain), plain["sample_stats"])


def _write_ttmcmc(result: TTMCMCResult) -> Plain:
    saved = result.checkpoint
    rows = saved.record.rows[saved.record.used()]
    with np.errstate(over="ignore"):
        narrow = rows.astype(np.float32)
    return {
        "rows": narrow if np.array_equal(narrow, rows) else rows,  # As from format 1 or 2.
        "counts": saved.record.counts.astype(np.int8),
        "levels": saved.record.log_likelihoods,
        "errors": result.errors,
        "points": saved.points,
        "tally": saved.tally,
        "run": {key: getattr(saved, key) for key in _RUN}
        | {"merged": saved.merged and write_merged(saved.merged)},
    }


def _read_record(plain: Plain) -> Record:
    counts = plain["counts"].astype(int)
    rows = np.zeros((*counts.shape, counts.max(), plain["rows"].shape[-1]))
    record = Record(rows, counts, plain["levels"])
    rows[record.used()] = plain["rows"]
    return record


def _read_ttmcmc(common: _Common, plain: Plain) -> TTMCMCResult:
    run = {key: plain["run"][key] for key in _RUN}
    few = plain["run"]["merged"] and read_merged(plain["run"]["merged"])
    checkpoint = Checkpoint(_read_record(plain), plain["points"], plain["tally"], **run, merged=few)
    return TTMCMCResult(*common, *_read_posterior(plain), plain["errors"], checkpoint)


_METHODS: dict[str, tuple[Callable[[Any], Plain], Callable[[_Common, Plain], Result]]] = {
    "mle": (_write_mle, _read_mle),
    "nuts": (_write_nuts, _read_nuts),
    "ttmcmc": (_write_ttmcmc, _read_ttmcmc),
}
