"""What ArviZ gets beside the mixture's draws: the shared parameters, and replicates of the data."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..base.progress import stage
from ..data.paths import Paths, beginnings, end_to_end, first_times_of, owners_of
from ..data.subsets import alike_in_length, take
from ..estimate.statistics import model_and_paths
from ..inference import arviz_bridge
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from ..mixture.mixture import draw_effects
from ..model.model import Model
from ..model.parameters import COEFFICIENT
from ..model.shared_names import shared_numbers
from ..model.simulation.drawing import FollowUp, replicate
from ..model.simulation.survivors import ending_alike
from .posterior import PosteriorResult

_MOST_DRAWS, _FEWEST_DRAWS = 1000, 100  # Of all chains, where there are replicates.
_MOST_NUMBERS = 2 * 10**7  # In those.
_AT_ONCE = 2 * 10**6


def _with_shared(posterior: Any, result: PosteriorResult) -> Any:
    """From their normal approximation, and independent of the mixture's draws."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    if (changes := result.changes(shape[0] * shape[1])) is None:
        return posterior
    model = model_and_paths(result.stats)[0]
    values, coefficients = model.parameters.shared.values(changes), {}
    for label, number in shared_numbers(model).items():
        if number.name not in values:
            continue
        draws = number.of(values[number.name], shape)
        if number.name.section == COEFFICIENT:
            coefficients[label] = draws
        else:
            posterior[_free_name(label, posterior)] = ("chain", "draw"), draws
    if not coefficients:
        return posterior
    stacked = ("chain", "draw", "coefficient"), np.stack(list(coefficients.values()), -1)
    return posterior.assign(coefficients=stacked).assign_coords(coefficient=list(coefficients))


def _free_name(wanted: str, taken: Any) -> str:
    """A slash would begin a group of its own."""
    name = wanted.replace("/", "_")
    return _free_name(f"{name}_", taken) if name in taken else name


def _new_subjects(model: Model, paths: Paths, draws: Draws, seed: int) -> Float[Array, "N S m"]:
    """Under each draw, one at every subject's times, with its covariates and any given first value.

    Under a hazard it is one whose follow-up ended likewise.
    """
    rng, count, tries = np.random.default_rng(seed), len(draws.weights), model.oversampling**2
    roots = linalg.cholesky(draws.covariances, 1e-14)
    parts, found = [part.repeat(tries, 0) for part in (*draws[:2], roots)], dict[int, Array]()
    size = count * tries * (paths.lengths.mean() + sum(o.extra_steps for o in model.outcomes))
    with stage("replicating", "subjects", len(paths)) as bar:
        for index in alike_in_length(paths.lengths, 16):
            for some in np.array_split(
                index, np.clip(len(index) * size // _AT_ONCE, 1, len(index))
            ):
                own = take(paths, some)
                mixtures = (np.broadcast_to(part, (len(some), *part.shape)) for part in parts)
                known = FollowUp.of(model, own, first_times_of(own))
                drawn = replicate(
                    rng, model, own, some, own.times, draw_effects(rng, *mixtures)[0], known
                )
                found.update(
                    zip(some, (ending_alike(rng, d, count, 1) for d in drawn), strict=True)
                )
                bar.update(len(some))
    return np.concatenate([found[i] for i in range(len(paths))])


def _predictive(result: PosteriorResult, groups: dict[str, Any], draws: Draws) -> dict[str, Any]:
    """Each point has the log-likelihood of its whole subject, which `loo_pit` so leaves out."""
    import xarray

    model, paths = model_and_paths(result.stats)
    values, owners = end_to_end(paths), owners_of(paths)
    values = values if model.limits is None else np.clip(values, *model.limits)
    is_modelled = ~np.isnan(values)
    is_modelled[beginnings(paths)] &= model.start.is_modelled
    replicates, by_subject = (
        _new_subjects(model, paths, draws, result.seed),
        groups["log_likelihood"],
    )
    # One dimension cannot have the names of the points' subjects and be indexed by them too.
    densities = by_subject["paths"].to_numpy()
    observed, predicted, pointwise = {}, {}, {"paths": by_subject["paths"].rename(subject="path")}
    subjects, times = by_subject["subject"].to_numpy(), np.concatenate(paths.times)
    for c, marker in enumerate(paths.coordinates or ("value",)):
        name, at = (
            _free_name(marker, ["subject", "time", "chain", "draw", "path", *pointwise]),
            np.flatnonzero(is_modelled[:, c]),
        )
        ending = f"_{name}" * bool(paths.coordinates)
        axes = "chain", "draw", (axis := f"observation{ending}")
        labels = {
            axis: at,
            f"subject{ending}": (axis, subjects[owners[at]]),
            f"time{ending}": (axis, times[at]),
        }
        observed[name] = xarray.DataArray(values[at, c], labels, axis)
        drawn = replicates[at, :, c].T.reshape(*densities.shape[:2], -1)
        predicted[name] = xarray.DataArray(drawn, labels, axes)
        pointwise[name] = xarray.DataArray(densities[..., owners[at]], labels, axes)
    return {
        "observed_data": xarray.Dataset(observed),
        "posterior_predictive": xarray.Dataset(predicted, by_subject[["chain", "draw"]].coords),
        "log_likelihood": xarray.Dataset(pointwise),
    }


def _stride(result: PosteriorResult, count: int) -> int:
    """Between the draws that get replicates."""
    paths = model_and_paths(result.stats)[1]
    if paths.core.ends_only or (most := _MOST_NUMBERS // end_to_end(paths).size) < _FEWEST_DRAWS:
        raise ValueError(
            "`predictive=True` needs whole paths in memory, with at most "
            f"{_MOST_NUMBERS // _FEWEST_DRAWS:,} values. Use fit.adequacy, or fit fewer."
        )
    return -(-count // min(most, _MOST_DRAWS))


def for_arviz(
    result: PosteriorResult, groups: dict[str, Any], draws: Draws, pointwise: bool, predictive: bool
) -> Any:
    """`groups` hold these draws, chain after chain."""
    chains = groups["posterior"].sizes["chain"]
    if predictive:
        kept = slice(None, None, _stride(result, len(draws.weights)))
        draws = draws.take(np.arange(len(draws.weights)).reshape(chains, -1)[:, kept].ravel())
        groups = {name: group.isel(draw=kept) for name, group in groups.items()}
        groups = {
            name: g.assign_coords(draw=np.arange(g.sizes["draw"])) for name, g in groups.items()
        }
    groups = groups | {"posterior": _with_shared(groups["posterior"], result)}
    if pointwise or predictive:
        groups |= result.pointwise(draws, chains)
    if predictive:
        groups |= _predictive(result, groups, draws)
    return arviz_bridge.container(groups)
