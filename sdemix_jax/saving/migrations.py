"""The contents of older files, brought up to the current format one step at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..mixture.gaussian_factors import Evidence
from ..mixture.whitening import data_frame
from ..results.ttmcmc import untold_notes
from .model_schema import Plain
from .statistics_schema import write_notes


def _from_1(plain: Plain) -> Plain:
    """Format 1 has one factor for each subject, no constants, and warnings that are only text."""
    stats = plain["stats"]
    evidence = Evidence.of(stats["u"], stats["v"])
    stats["reduced"] = {
        "root": evidence.root,
        "y": evidence.y,
        "ratio": None,
        "level": None,
        "approximate": False,
    }
    if "counts" in plain:
        plain["warnings"] += write_notes(untold_notes(plain["counts"]))
    if model := stats.get("sde"):
        rate, population = model.pop("rate"), [np.array(a) for a in model.pop("population") or ()]
        stats["paths"] |= {"covariates": None, "coordinates": []}
        model |= {
            "settings": {} if rate is None else {"rate": rate},
            "effects": stats["names"],
            "coordinates": [],
            "joint": False,
            "shared": [],
            "substep": None,
            "random": None,
            "stationary": False,
            "firsts": None,
            "reference": None,
        }
        if population:
            axes = data_frame(evidence).axes
            model["reference"] = {
                "mean": population[0],
                "covariance": population[1],
                "spread": axes @ axes.T,
            }
            model["firsts"] = population[2] if len(population) > 2 else np.array([0.0, -1.0])
    return plain


def _from_2(plain: Plain) -> Plain:
    """Format 2 pads the sampler's rows, and knows of no chosen model, tuned strides or merging."""
    if "sde" in plain["stats"]:
        plain["stats"]["sde"]["account"] = None
    if "rows" in plain:
        used = np.arange(plain["rows"].shape[-2]) < plain["counts"][..., None]
        plain["rows"] = plain["rows"][used]
        plain["run"] |= {"strides": None, "merged": None}
    return plain


def _from_3(plain: Plain) -> Plain:
    """Format 3 has no curves and no common clock."""
    if "sde" in plain["stats"]:
        plain["stats"]["sde"] |= {"origin": None, "origin_given": False, "courses": None}
    return plain


def _from_4(plain: Plain) -> Plain:
    """Format 4 has only normal, uncensored values, and does not know their rows."""
    if model := plain["stats"].get("sde"):
        model |= {"family": {"name": "normal"}, "limits": None}
        if account := model["account"]:
            account["reason"] = [account["reason"]] * 2
        paths = plain["stats"]["paths"]
        paths |= {"censored": None, "rows": None, "files": [], "limits": None, "categories": []}
    return plain


def _from_5(plain: Plain) -> Plain:
    """Format 5 has fixed priors, no covariates in its models, and no errors of what is shared."""
    if "prior" in plain:
        plain["prior"]["learned"] = False
    if model := plain["stats"].get("sde"):
        from_paths = [*model["estimated"], *["courses"] * bool(model["courses"])]
        model |= {"terms": [], "coefficients": [], "from_paths": from_paths}
        plain["stats"]["paths"]["varying"] = None
    return plain | {"shared_errors": None, "effect_moves": None}


def _from_6(plain: Plain) -> Plain:
    """Format 6 has no events."""
    if model := plain["stats"].get("sde"):
        model["hazard"] = plain["stats"]["paths"]["events"] = None
    return plain


def _from_7(plain: Plain) -> Plain:
    """Format 7 has covariates only as numbers and as text."""
    paths = plain["stats"].get("paths", {})
    for column in [*(paths.get("covariates") or ()), *(paths.get("varying") or ())]:
        column["kind"] = "number" if column.pop("numeric") else "text"
    return plain


def _from_8(plain: Plain) -> Plain:
    """Format 8 has no checks of the fit. They are made when first needed."""
    return plain | {"checks": None}


def _from_9(plain: Plain) -> Plain:
    """Format 9 has no rival to its groups, no other ends, and a sixth of a learned `mean_scale`."""
    if plain.get("prior", {}).get("learned"):
        plain["prior"]["mean_scale"] *= 6
    if paths := plain["stats"].get("paths"):
        paths["other_ends"] = []
    return plain | {"continuum": None, "explainers": None}


def _parameters_of_10(model: Plain) -> Iterator[tuple[str, str, Any, str]]:
    """Each one's section, word and value; and the word by which it was listed as estimated.

    The errors of those that the paths gave lie in this order.
    """
    markers, values, shared = model["coordinates"], model["values"], dict(model["shared"])
    is_whole, effects = model["joint"] or model["courses"], model["effects"]
    if markers and not is_whole:
        effects = [f"{word}_{name}" for word in effects for name in markers]
    yield from (
        ("effect", word, shared.get(word, 0.0), word * (word in shared)) for word in effects
    )
    yield "diffusion", "sigma", values.get("sigma", 1.0), "sigma" * ("sigma" in values)
    yield "diffusion", "log_sigma", 0.0, ""
    if "gamma" in values or "gamma" in model["from_paths"]:
        yield "diffusion", "gamma", values.get("gamma", 0.0), "gamma"
    for word in [f"start_{name}" for name in markers] or ["start"]:
        if word in (model["random"] or ()) and word not in effects:
            yield "start", word, 0.0, ""
    noises = [f"noise_{name}" for name in markers if is_whole] or ["noise"]
    for word, sd in zip(noises, np.broadcast_to(model["noise"], len(noises)), strict=True):
        yield "noise", word, sd, "noise"
    yield "noise", "log_noise", 0.0, ""
    family = model["family"]
    if own := {"student": "dof", "negative_binomial": "size", "ordinal": "cuts"}.get(
        family["name"]
    ):
        yield "family", own, family.pop(own), own
    if hazard := model["hazard"]:
        yield "event", "association", hazard.pop("strength") / hazard["scale"], "association"
        yield "event", "baseline", hazard.pop("log_rates"), "association"
    for term, value in zip(model["terms"], model["coefficients"], strict=True):
        word = repr((term["target"], term["covariate"], term["category"]))
        yield "coefficient", word, value, "coefficients"
    if courses := model["courses"]:
        yield "splines", "mean", courses["coefficients"][..., 0], "courses"
        yield "splines", "shapes", courses["coefficients"][..., 1:], "courses"


def _from_10(plain: Plain) -> Plain:
    """Format 10 has no table of parameters, and does not hold the constants of a learned prior."""
    if "prior" in plain:
        keys = "alikeness", "firmness", "variance", "odds"
        regimes = (
            (2.0, 4.0, 0.4, (1.0, 1.0)),
            (12.0, 4.0, 0.25, (0.01, 1.0)),
            (0.5, 4.0, 0.0001, (1.0, 0.0)),
        )
        plain["prior"] |= {
            "variance": 0.3,
            "regimes": [dict(zip(keys, each, strict=True)) for each in regimes],
        }
    if not (model := plain["stats"].get("sde")):
        return plain
    rows, sections = {}, dict[str, str]()
    for j, (section, word, value, listed) in enumerate(_parameters_of_10(model)):
        role = "shared" if listed in model["from_paths"] else "fixed"
        if section == "diffusion" and np.ndim(value):
            role = role.replace("shared", "own")
        elif (section, word, np.any(value)) == ("diffusion", "sigma", False):
            role = "fixed"
        row = {"section": section, "word": word, "value": value, "role": role}
        rows[str(j)] = row | {"is_estimated": listed in model["estimated"]}
        sections.setdefault(word, section)
    random = [[sections[word], word] for word in plain["stats"]["names"]]
    for row in rows.values():
        if [row["section"], row["word"]] in random:
            row["role"] = "random"
    firsts = None if model["firsts"] is None else np.reshape(model["firsts"], (-1, 2))
    model |= {"parameters": rows, "random": random, "firsts": firsts, "logarithmic": False}
    return plain


def _from_11(plain: Plain) -> Plain:
    """Format 11 has no doses and no inputs."""
    if model := plain["stats"].get("sde"):
        model |= {"inputs": [], "has_own_start": False}
        plain["stats"]["paths"]["doses"] = None
    return plain


def _from_12(plain: Plain) -> Plain:
    """Format 12 has no timing and no equal covariances, and one range for the prior's means."""
    if (model := plain["stats"].get("sde")) and model["courses"]:
        model["courses"]["centre"] = 0.0
    for regime in plain["prior"]["regimes"] if "prior" in plain else ():
        regime["waived_effects"] = 0
    return plain | {"equal": False}


def _from_13(plain: Plain) -> Plain:
    """Format 13 has one family for all markers, one hazard on the first, and no sizes of points."""
    if not (model := plain["stats"].get("sde")):
        return plain
    families = [model.pop("family")] * (len(model["coordinates"]) or 1)
    model |= {"families": families, "own_families": False, "hazards": []}
    if hazard := model.pop("hazard"):
        link = {"centre": hazard["centre"], "scale": hazard["scale"], "suffix": ""}
        model["hazards"] = [hazard | {"links": [link], "cause": "event"}]
    paths = plain["stats"]["paths"]
    paths |= {"exposure": None, "trials": None}
    paths["events"] = paths["events"] and paths["events"] | {"causes": ["event"]}
    return plain


def _from_14(plain: Plain) -> Plain:
    """Format 14 has no sampling weights, no predictors and no coefficients that differ."""
    if model := plain["stats"].get("sde"):
        model["terms"] = [term | {"word": ""} for term in model["terms"]]
        plain["stats"]["paths"]["weights"] = None
    return plain | {"predictors": []}


_STEPS = [
    _from_1,
    _from_2,
    _from_3,
    _from_4,
    _from_5,
    _from_6,
    _from_7,
    _from_8,
    _from_9,
    _from_10,
    _from_11,
    _from_12,
    _from_13,
    _from_14,
]


def migrated(plain: Plain, version: int) -> Plain:
    for step in _STEPS[version - 1 :]:
        plain = step(plain)
    return plain
