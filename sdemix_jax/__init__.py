"""Find subpopulations in many time series: SDEs with normal-mixture random effects."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from .base.notes import SdemixWarning
    from .checks.checked_statistics import statistics
    from .data.paths import Paths, read_paths
    from .estimate.mixture_log_likelihood import log_likelihood
    from .estimate.statistics import Statistics
    from .fitting import theory
    from .fitting.fit_from_data import fit
    from .fitting.loading import load
    from .fitting.mle import fit_mle
    from .fitting.numpyro_model import numpyro_model
    from .fitting.nuts import fit_nuts
    from .fitting.select_components import select_components
    from .fitting.sensitivity import prior_sensitivity
    from .fitting.ttmcmc import fit_ttmcmc
    from .inference.prior import Prior
    from .mixture.mixture import Mixture
    from .model import sdes
    from .model.sde import SDE
    from .model.simulation.simulate import simulate
    from .report import plots
    from .selection.choose_model import choose_model
    from .selection.rank_sdes import rank_sdes

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "Mixture",
    "Paths",
    "Prior",
    "SdemixWarning",
    "Statistics",
    "choose_model",
    "fit",
    "fit_mle",
    "fit_nuts",
    "fit_ttmcmc",
    "load",
    "log_likelihood",
    "numpyro_model",
    "plots",
    "prior_sensitivity",
    "rank_sdes",
    "read_paths",
    "sdes",
    "select_components",
    "simulate",
    "statistics",
    "theory",
]


# Each name is imported on first use, so that the command can answer before JAX has loaded.
_HOMES = {
    "Mixture": ".mixture.mixture",
    "Paths": ".data.paths",
    "Prior": ".inference.prior",
    "SDE": ".model.sde",
    "SdemixWarning": ".base.notes",
    "Statistics": ".estimate.statistics",
    "choose_model": ".selection.choose_model",
    "fit": ".fitting.fit_from_data",
    "fit_mle": ".fitting.mle",
    "fit_nuts": ".fitting.nuts",
    "fit_ttmcmc": ".fitting.ttmcmc",
    "load": ".fitting.loading",
    "log_likelihood": ".estimate.mixture_log_likelihood",
    "numpyro_model": ".fitting.numpyro_model",
    "prior_sensitivity": ".fitting.sensitivity",
    "rank_sdes": ".selection.rank_sdes",
    "read_paths": ".data.paths",
    "select_components": ".fitting.select_components",
    "simulate": ".model.simulation.simulate",
    "statistics": ".checks.checked_statistics",
}
_MODULES = {"plots": ".report.plots", "sdes": ".model.sdes", "theory": ".fitting.theory"}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        found = _import_module(_MODULES[name], __name__)
    elif name in _HOMES:
        found = getattr(_import_module(_HOMES[name], __name__), name)
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
