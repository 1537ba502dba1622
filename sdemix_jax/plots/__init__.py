"""Matplotlib figures of a fit. Each function takes an optional `ax`, and returns it."""

from .population import component_probabilities, density, effects
from .sampler import posterior, trace
from .series import forecast, paths

__all__ = [
    "component_probabilities",
    "density",
    "effects",
    "forecast",
    "paths",
    "posterior",
    "trace",
]
