"""Find subpopulations in many time series: SDEs with normal-mixture random effects."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .data.arguments import SdemixWarning
from .data.paths import Paths
from .data.reading import read_paths
from .fits import theory
from .fits.loading import load
from .fits.mle import fit_mle
from .fits.nuts import fit_nuts
from .fits.selection import select_components
from .fits.sensitivity import prior_sensitivity
from .fits.ttmcmc import fit_ttmcmc
from .inference.nuts import numpyro_model
from .mixture.likelihood import log_likelihood
from .mixture.mixture import Mixture
from .mixture.prior import Prior
from .mixture.statistics import Statistics
from .sde import sdes
from .sde.model import SDE
from .sde.ranking import rank_sdes
from .sde.reduction import statistics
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
