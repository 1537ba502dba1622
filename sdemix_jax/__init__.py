"""Find subpopulations in many time series: SDEs with normal-mixture random effects."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .base.notes import SdemixWarning
from .fitting import theory
from .fitting.automatic import fit
from .fitting.loading import load
from .fitting.mle import fit_mle
from .fitting.nuts import fit_nuts
from .fitting.selection import select_components
from .fitting.sensitivity import prior_sensitivity
from .fitting.ttmcmc import fit_ttmcmc
from .inference.nuts.model import numpyro_model
from .inference.prior import Prior
from .mixture.mixture import Mixture
from .paths.paths import Paths, read_paths
from .reduction.choice import choose_model
from .reduction.likelihood import log_likelihood
from .reduction.ranking import rank_sdes
from .reduction.reduce import statistics
from .reduction.statistics import Statistics
from .sde import sdes
from .sde.sde import SDE
from .sde.simulation import simulate

if _TYPE_CHECKING:
    from . import plots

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


def __getattr__(name: str) -> object:
    """`plots` brings in Matplotlib, so it is imported on first use."""
    if name == "plots":
        return _import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
