"""Matplotlib figures of a fit. Each function takes an optional `ax`, and returns it."""

from .checking import quantiles
from .continuum import continuum
from .crossing import time_to
from .events import incidence, survival
from .forest import predictors
from .population import component_probabilities, density, effects, group_probabilities
from .sampler import posterior, trace
from .series import forecast, paths, trajectories

__all__ = [
    "component_probabilities",
    "continuum",
    "density",
    "effects",
    "forecast",
    "group_probabilities",
    "incidence",
    "paths",
    "posterior",
    "predictors",
    "quantiles",
    "survival",
    "time_to",
    "trace",
    "trajectories",
]
