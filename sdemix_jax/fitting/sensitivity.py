"""`prior_sensitivity`: how much of P(M) is owed to the prior."""

from dataclasses import replace

import pandas as pd

from ..base.notes import Note, has_kind, spell, unannounced, warn
from ..estimate.statistics import Statistics, require_statistics
from ..inference.prior import Prior
from .priors import resolve_prior
from .ttmcmc import fit_ttmcmc


def prior_sensitivity(
    stats: Statistics, prior: Prior | None = None, seed: int = 0, *, tolerance: float = 0.01
) -> pd.DataFrame:
    """P(M) under a prior and six reasonable variations of it, one row each.

    Under the default prior, they move the range within which the scale is learned.
    Warns if the most probable M is not the same in all of them.
    """
    stats = require_statistics(stats)
    base = resolve_prior(prior, stats)
    priors = {
        "as given": base,
        "narrower components (scale / 4)": replace(base, scale=base.scale / 4),
        "wider components (scale × 4)": replace(base, scale=base.scale * 4),
        "closer means (mean_scale / 4)": replace(base, mean_scale=base.mean_scale / 4),
        "farther means (mean_scale × 4)": replace(base, mean_scale=base.mean_scale * 4),
        "more equal weights (weight_variance / 4)": replace(
            base, weight_variance=base.weight_variance / 4
        ),
        "less equal weights (weight_variance × 4)": replace(
            base, weight_variance=base.weight_variance * 4
        ),
    }
    rows, notes = {}, []
    for name, each in priors.items():
        with unannounced():
            fit = fit_ttmcmc(stats, each, seed, tolerance=tolerance)
        if has_kind(fit.core.warnings, "interrupted"):
            raise KeyboardInterrupt
        rows[name] = fit.component_probabilities
        notes += [
            Note("under another prior", spell(f"Under the prior '{name}': ", note))
            for note in fit.core.own_warnings()
        ]
    table = pd.DataFrame(rows).T.rename_axis("prior")
    if (modes := table.idxmax(axis=1)).nunique() > 1:
        notes.append(
            Note(
                "prior matters",
                f"The most probable M depends on the prior: it runs from {modes.min()} to "
                f"{modes.max()}.",
                "Report that range, or add subjects.",
            )
        )
    warn(*notes)
    return table.loc[:, : table.columns[table.max() >= 0.001].max()]
