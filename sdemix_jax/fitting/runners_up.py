"""Whether a model that fits nearly as well would give other groups."""

from functools import partial

import numpy as np

from ..base.notes import Note, Phrase, unannounced
from ..base.progress import stage
from ..base.wording import counted
from ..checks.checked_statistics import quiet_statistics
from ..estimate.statistics import build_statistics, model_and_paths
from ..marginal.factors import Reduced
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from ..model.processes.form import effect_names
from ..results.groups import Grouping
from ..results.relabelling import cheapest_orders
from ..results.stored_result import Result
from ..selection.bic import Clusters
from ..selection.choose_model import Choice
from ..selection.explanation import difference
from .ttmcmc import fit_ttmcmc

_MOST = 2  # Rivals that are fitted.
_MOVED = 0.1  # The share of subjects that must change group.


def moved(first: Array, second: Array) -> float:
    """The share of subjects that two sets of labels place differently, at the best matching."""
    size = 1 + max(first.max(), second.max())
    table = np.zeros((size, size))
    np.add.at(table, (first, second), 1)
    return 1 - table[np.arange(size), cheapest_orders(-table[None])[0]].sum() / len(first)


def _rough_groups(clusters: Clusters) -> Array:
    """Each subject's likeliest."""
    n, d = clusters.evidence.y.shape
    stats = build_statistics(Reduced(clusters.evidence), range(n), effect_names(None, d))
    return Grouping(stats, Draws(*(each[None] for each in clusters.parts))).likeliest()


def rival_notes(choice: Choice, result: Result) -> list[Note]:
    """A rival is fitted, briefly, only if the search's own groups hint at a difference."""
    contest, paths = choice.core, model_and_paths(result.stats)[1]
    if not contest.rivals:
        return []
    labels = result.grouping.likeliest()
    known = _rough_groups(contest.clusters), labels[contest.index]
    suspects = [
        rival
        for rival in contest.rivals
        if min(map(partial(moved, _rough_groups(rival.clusters)), known)) > _MOVED
    ]
    for model, behind, _ in suspects[:_MOST]:
        with unannounced(), stage("fitting a runner-up"):
            try:
                stats = quiet_statistics(model.sde, paths, checks=False, **model.options())
            except ValueError:  # It cannot describe a subject that the search did not see.
                continue
            other = fit_ttmcmc(stats, seed=result.seed, chains=2, draws=200).core
        count, share = other.grouping.count, moved(labels, other.grouping.likeliest())
        if count == result.grouping.count and share <= _MOVED:
            continue
        found = f"finds {counted(count, 'group')} ({other.grouping.probabilities.max():.0%})"
        if count == result.grouping.count:
            found = f"places {share:.0%} of the subjects in another group"
        recipe = model.spelled()
        gap = f"only {behind:.1f} behind" if behind else "about as good"
        return [
            Note(
                "rival model",
                f"The groups depend on the model: {difference(model, contest.model)} is "
                f"{gap} in BIC, and {found}.",
                "Report both, or choose by what you know of the subjects. The other is ",
                Phrase(f"{recipe}.", f"given by {recipe.shell}."),
            )
        ]
    return []
