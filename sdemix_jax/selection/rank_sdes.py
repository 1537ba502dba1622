"""Which SDE fits best, by the BIC of the full Euler likelihood of the paths."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..base.notes import Note, refusal, spell, warn
from ..data.paths import Paths, require_paths
from ..data.subsets import take
from ..estimate.euler_diffusion import FEWEST_STEPS, estimate_diffusion
from ..marginal.euler import euler_sums
from ..mixture.gaussian_factors import UNIDENTIFIED
from ..mixture.likelihood import log_density
from ..mixture.linalg import Array
from ..mixture.whitening import is_identified, one_normal
from ..model import sdes
from ..model.model import Model
from ..model.sde import SDE, require_sde


@dataclass(frozen=True, repr=False)
class Ranking:
    """What `rank_sdes` found. Lower BIC is better.

    Attributes:
        table: one row for each SDE, best first.
        per_subject: each subject's own BIC under each SDE, and the `best` of them.
        best: the winning SDE, ready for `statistics`.
        skipped: why each SDE that cannot describe these paths was left out.
    """

    table: pd.DataFrame
    per_subject: pd.DataFrame
    best: SDE
    skipped: dict[str, str]

    def __repr__(self) -> str:
        skipped = "".join(f"\nSkipped {name}: {why}" for name, why in self.skipped.items())
        return self.table.to_string(float_format="{:.1f}".format) + skipped


def rank_sdes(paths: Paths, candidates: Mapping[str, SDE] | None = None) -> Ranking:
    """Rank SDEs by BIC, overall and for each subject.

    Overall, the effects are integrated over one normal population. For a single subject, its
    effects and diffusion parameters are its own, as in the paper; subjects with too few
    points for that are not listed.

    Args:
        candidates: SDEs by name. By default the five ready-made ones, each with shared or
            per-subject diffusion parameters, whichever is better.
    """
    if require_paths(paths).coordinates:
        raise ValueError(
            "rank_sdes compares scalar SDEs. Rank one coordinate at a time, or compare fits by "
            "data_log_likelihood."
        )
    if paths.censored is not None:
        problem = (
            "This ranking takes each censored value to lie at its bound, which bends the paths."
        )
        warn(Note("censored", problem, "Use choose_model, which allows for that."))
    if candidates is None:
        options = {
            name: [getattr(sdes, name)(per_subject=own) for own in (False, True)]
            for name in sdes.names_where(lambda process: process.has_sums)
        }
    elif isinstance(candidates, Mapping) and candidates:
        options = {name: [require_sde(sde)] for name, sde in candidates.items()}
    else:
        raise ValueError("`candidates` must be a dict of SDEs by name, as in {'mine': sde}.")
    rows, each, winners, skipped = {}, {}, {}, {}
    for name, variants in options.items():
        scored = []
        for sde in variants:
            try:
                scored.append((*_score(sde.core, paths), sde))
            except ValueError as error:
                skipped[name] = error.args[0]
        if scored:
            skipped.pop(name, None)
            rows[name], _, winners[name] = min(scored, key=lambda found: found[0]["bic"])
            each[name] = (
                scored[-1][1] if scored[-1][2].per_subject else _own_bic(variants[0].core, paths)
            )
    if not rows:
        raise refusal("No candidate SDE can describe these paths. ", next(iter(skipped.values())))
    table = pd.DataFrame.from_dict(rows, "index").sort_values("bic").rename_axis("sde")
    per_subject = pd.DataFrame(each, pd.Index(paths.subjects, name="subject"))[table.index].dropna()
    per_subject["best"] = per_subject.idxmin(axis=1)
    table["delta_bic"] = table["bic"] - table["bic"].min()
    table["subjects_best"] = per_subject["best"].value_counts().reindex(table.index, fill_value=0)
    if per_subject.empty:  # Every path is too short to be ranked by itself.
        table = table.drop(columns="subjects_best")
    return Ranking(table, per_subject, winners[table.index[0]], skipped)


def _own_bic(model: Model, paths: Paths) -> Array:
    """For an SDE that was only tried with shared parameters. Constant paths have no own σ."""
    varied = np.flatnonzero([np.ptp(x) > 0 for x in paths.values])
    bic = np.full(len(paths), np.nan)
    try:
        bic[varied] = _score(model.with_per_subject(True), take(paths, varied))[1]
    except ValueError as error:
        warn(
            Note(
                "unranked subjects",
                spell("No subject could be ranked by itself. ", error.args[0]),
            )
        )
    return bic


def _score(model: Model, paths: Paths) -> tuple[dict[str, Any], Array]:
    if not model.is_plain or model.start.is_modelled or not model.process.has_sums:
        raise ValueError("It has no plain Euler sums, which this ranking compares.")
    reduce = partial(euler_sums, model.process, paths)
    model = estimate_diffusion(model.for_subjects(paths.subjects), reduce)[0]
    sigma, gamma = model.diffusion(len(paths))
    sums = reduce(gamma, True)
    evidence = sums.residual()[1].scaled(sigma)
    if not is_identified(evidence):
        raise ValueError(UNIDENTIFIED)
    best = sums.log_constants(sigma)
    log_likelihood = (best + log_density(evidence, *one_normal(evidence))).sum()

    d, k = len(model.process.effects), sum(row.is_estimated for row in model.parameters)
    log_steps = np.log(np.maximum(sums.steps, 1))
    enough = sums.steps - evidence.rank() >= FEWEST_STEPS
    own = enough & model.per_subject
    population, shared = d + d * (d + 1) // 2, k * (not own.all())
    # Each parameter is charged the log of the number of observations that inform it.
    subjects = max((sums.steps > 0).sum(), 2)
    penalty = population * np.log(subjects) + shared * np.log(sums.steps.sum())
    row = {
        "diffusion": "given" if not k else "per subject" if own.any() else "shared",
        "parameters": population + shared + k * int(own.sum()),
        "log_likelihood": log_likelihood,
        "bic": -2 * log_likelihood + penalty + k * log_steps[own].sum(),
    }
    return row, np.where(enough, -2 * best + (d + k) * log_steps, np.nan)
