"""`select_components`: choosing M by maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ..base import arguments
from ..base.notes import Note, warn
from ..base.wording import counted
from ..data.paths import is_weighted
from ..estimate.statistics import Statistics, require_statistics, subject_weights
from ..inference.mle.information import free_directions
from ..inference.mle.multistart import Multistart
from ..inference.prior import MOST_COMPONENTS
from ..mixture.gaussian_factors import Summary
from ..results.classification import classification_table
from ..results.stored_result import RAISE_CAP, with_gaps
from ..selection.bootstrap import resampled
from .mle import MLEFit, quiet_fit
from .mle_options import multistart_of


@dataclass(frozen=True, repr=False)
class Selection:
    """What `select_components` found: a `table` by M, and the `fits` behind it."""

    table: pd.DataFrame
    fits: dict[int, MLEFit]

    @property
    def best(self) -> MLEFit:
        """The fit with the lowest BIC."""
        return min(self.fits.values(), key=lambda fit: fit.bic)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3f}".format)
        return f"{table}\nBIC chooses {counted(self.best.components, 'component')}."

    def _repr_html_(self) -> str:
        return f"{self.table.round(3).to_html(border=0)}<p>{repr(self).splitlines()[-1]}</p>"


def select_components(
    stats: Statistics,
    max_components: int | None = None,
    *,
    bootstrap: int = 0,
    covariance: str = "full",
    fixed: Sequence[str | int] | str | None = None,
    method: str = "lbfgs",
    starts: int | None = None,
    seed: int = 0,
) -> Selection:
    """Fit M = 1, 2, … by `fit_mle`, and compare them by AIC and BIC.

    The table also has each fit's relative `entropy`; `icl`, which is BIC plus twice Σ −p log p over
    the memberships; and `smallest_class`, the share of subjects whose likeliest component that is.
    These classes need not be separate groups: a skewed population takes several.

    Args:
        max_components: by default M rises until BIC has not improved twice in a row, or the
            parameters would outnumber the subjects.
        bootstrap: how many data sets to simulate for a likelihood-ratio test of each M against
            M − 1. Each subject keeps its V, or its times. The column `p_value` holds the result.
    """
    stats, bootstrap = require_statistics(stats), arguments.whole("bootstrap", bootstrap, 0)
    if bootstrap and is_weighted(stats.paths):
        raise ValueError(
            "Simulated subjects would lose the link between their weights and their effects, so "
            "there is no `bootstrap` under sampling weights. Go by BIC, or use fit_ttmcmc."
        )
    search = multistart_of(stats, covariance, fixed, method, starts)
    most = (
        MOST_COMPONENTS
        if max_components is None
        else arguments.whole("max_components", max_components, most=MOST_COMPONENTS)
    )
    informed = stats.core.informed
    fits = {1: quiet_fit(stats, 1, search, seed)}
    for m in range(2, 1 + (1 if search.fixed.all() else min(most, informed))):
        best = min(fits, key=lambda k: fits[k].bic)
        if max_components is None and (
            m > best + 2 or len(free_directions(m, search.structure)[1]) > informed
        ):
            break
        fits[m] = quiet_fit(stats, m, search, seed)

    columns = ["log_likelihood", "parameters", "aic", "bic", "starts_at_best"]
    table = pd.DataFrame(
        [[getattr(fit, name) for name in columns] for fit in fits.values()], columns=columns
    )
    table = table.set_axis(pd.Index(fits, name="components")).assign(
        boundary=[bool(fit.boundary) for fit in fits.values()]
    )
    if bootstrap:
        rng = np.random.default_rng([seed, 1])
        p_values = [1.0] + [
            _p_value(rng, search, fits[m - 1], fits[m], bootstrap) for m in list(fits)[1:]
        ]
        table["p_value"] = with_gaps(np.array(p_values), table.index == 1)
    table = table.join(pd.DataFrame(map(_classification, fits.values()), table.index))
    selection = Selection(table, fits)
    if selection.best.components == most > 1:
        selection.best.core.warnings.append(
            Note("cap reached", f"BIC is lowest at the largest M tried, {most}.", RAISE_CAP)
        )
    kept = selection.best.core
    warn(*kept.own_warnings(), *kept.overlap(kept.components))
    return selection


def _classification(fit: MLEFit) -> dict[str, float]:
    memberships, counts = fit.core.memberships(fit.components), subject_weights(fit.stats)
    table = classification_table(memberships, counts)
    return {
        "icl": fit.bic + 2 * counts @ special.entr(memberships).sum(1),
        "entropy": table["entropy"].iloc[0],
        "smallest_class": np.bincount(memberships.argmax(1), counts, fit.components).min()
        / counts.sum(),
    }


def _log_ratio(
    rng: np.random.Generator, search: Multistart, summary: Summary, *fits: MLEFit
) -> float:
    """Between the maxima at the sizes of two fits."""
    counts = subject_weights(fits[0].stats)
    low, high = (
        search.maximise(rng, summary, counts, fit.components)[0].log_likelihood for fit in fits
    )
    return high - low


def _p_value(
    rng: np.random.Generator, search: Multistart, null: MLEFit, larger: MLEFit, repeats: int
) -> float:
    beaten, observed = 0, larger.log_likelihood - null.log_likelihood
    if null.stats.sde is not None and null.stats.sde.core.terms:
        # Each fit has coefficients of its own, and the replicates keep those of the smaller.
        observed = _log_ratio(rng, search, null.stats.core.summary, null, larger)
    for _ in range(repeats):
        evidence = resampled(rng, null.stats, null.mixture)
        beaten += _log_ratio(rng, search, evidence, null, larger) >= observed - 1e-6
    return (1 + beaten) / (1 + repeats)
