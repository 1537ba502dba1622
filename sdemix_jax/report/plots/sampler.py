"""Figures of MCMC draws."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...base import arguments
from ...mixture.linalg import Array
from ...mixture.parameter_table import parameter_names, to_table
from ...results.posterior import PosteriorResult
from ...results.stored_result import Fitted
from ...results.ttmcmc import TTMCMCResult
from . import style


def _values(
    fit: Fitted, parameter: str | None, component: int, components: int | None
) -> tuple[Array, str]:
    """Draws by (chain, draw), and their name."""
    if not isinstance(fit.core, PosteriorResult):
        raise ValueError(
            "A maximum likelihood fit has no draws to plot. Use fit_ttmcmc or fit_nuts."
        )
    names = parameter_names(fit.core.stats.names)
    whole = {}
    if isinstance(fit.core, TTMCMCResult):
        whole = {"components": fit.core.counts, "log_likelihood": fit.core.log_likelihoods}
    parameter = arguments.choice(
        "parameter", parameter or next(iter(whole), names[1]), [*whole, *names]
    )
    if parameter in whole:
        return whole[parameter], parameter.replace("_", "-")
    m = fit.core.chosen(components)
    k = arguments.whole("component", component, most=m) - 1
    values = to_table(*fit.core.labelled(m))[:, k, names.index(parameter)]
    by_chain = values[None] if whole else fit.core.by_chain(values)
    return by_chain, f"{parameter} of component {component}"


def trace(
    fit: Fitted,
    parameter: str | None = None,
    component: int = 1,
    *,
    components: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws in order, chain after chain. Chains that mix look alike.

    `parameter` is a name from `fit.summary()`. A TTMCMC fit also has "components" (its default)
    and "log_likelihood"; its other parameters come from the draws with `components` components.
    """
    values, name = _values(fit, parameter, component, components)
    chains, draws = values.shape
    ax = style.axes(ax, "draw" if chains == 1 else "draws of each chain, side by side", name)
    shown = np.arange(0, draws, 1 + draws * chains // 2000)
    for c, chain in enumerate(values):
        ax.plot(c * draws * 1.03 + shown, chain[shown], color=style.colour(c), lw=0.5)
    if chains > 1:
        ax.set_xticks(
            (np.arange(chains) * 1.03 + 0.5) * draws,
            [f"{'chain ' * (chains <= 6)}{c + 1}" for c in range(chains)],
        )
    if values.dtype.kind == "i":
        ax.set_ylim(0.7, values.max() + 0.5)
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def posterior(
    fit: Fitted,
    parameter: str,
    component: int = 1,
    *,
    components: int | None = None,
    truth: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One parameter's posterior density and 95% interval, with a line at `truth` if given."""
    from scipy.stats import gaussian_kde  # Slow to import, and no report needs it.

    values, name = _values(fit, parameter, component, components)
    ax = style.axes(ax, name, "posterior density")
    start, lower, upper, stop = np.quantile(values, [0.002, 0.025, 0.975, 0.998])
    if stop > start:
        grid = np.linspace(start, stop, 200)
        ax.plot(
            grid, gaussian_kde(values[(values >= start) & (values <= stop)])(grid), color=style.MAIN
        )
    ax.plot(
        [lower, upper], [0, 0], color="black", lw=4, solid_capstyle="butt", label="95% interval"
    )
    if truth is not None:
        ax.axvline(truth, label="truth", **style.line(1))
    style.legend(ax)
    return ax
