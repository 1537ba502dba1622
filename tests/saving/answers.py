"""What a saved fit must still say in every later release, as plain numbers.

Nothing here is drawn at random, so no new version of a library can change it.
"""

import numpy as np

import sdemix_jax as sm


def answers(fit):
    d = len(fit.stats.names)
    unit = sm.Mixture([1], [np.full(d, 0.5)], [0.1 * np.eye(d)])
    found = {
        "summary": fit.summary()["estimate"],
        "group_summary": fit.group_summary()["estimate"].drop(
            "step_share", level=1, errors="ignore"
        ),
        "effects": fit.effects().loc["007", ["estimate", "lower", "upper"]],
        "groups": fit.groups().loc["007"],
        "log_likelihood": sm.log_likelihood(unit, fit.stats, exact=True)[:10],
        "parameters": np.hstack(list(fit.stats.sde.parameters.values())),
    }
    if fit.models is not None:
        found |= {"bic": fit.models["bic"], "relate": fit.relate()}
    if fit.stats.paths.censored is not None:
        found["strays"] = fit.stray_points()[["value", "expected", "row"]]
    if fit.stats.sde.core.origin is not None and fit.stats.paths.exposure is None:
        found["late"] = fit.effects(sm.Paths.from_arrays([5, 7], [[15, 17]]))["estimate"]
    if fit.stats.paths.varying is not None:
        found["coefficients"] = fit.coefficients()[["estimate", "lower", "upper"]]
        found["shared"] = fit.shared_summary()[["estimate", "lower", "upper"]]
        found["varying"] = fit.stats.paths.to_frame()["on_drug"][:10]
    if fit.stats.paths.events is not None:
        found["events"] = fit.stats.paths.events[["end", "event"]][:10]
        found["shared"] = fit.shared_summary()[["estimate", "lower", "upper"]]
        found["coefficients"] = fit.coefficients()[["estimate", "lower", "upper"]]
    if fit.stats.paths.exposure is not None:
        found["exposure"] = fit.stats.paths.to_frame()[["exposure", "trials"]][:10]
        found["causes"] = fit.stats.paths.events["cause"].cat.codes[:20]
    if fit.stats.paths.doses is not None:
        found["doses"] = fit.stats.paths.doses.drop(columns="subject")[:10]
        found["shared"] = fit.shared_summary()[["estimate", "lower", "upper"]]
    if fit.stats.paths.weights is not None:
        found["weights"] = fit.stats.paths.weights[:10]
        found["predictors"] = fit.predictors()
    if fit.method == "ttmcmc":
        found["probabilities"] = fit.component_probabilities[:4]
    return {
        name: [float(f"{x:.9g}") for x in np.asarray(values, float).ravel()]
        for name, values in found.items()
    }
