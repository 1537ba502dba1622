"""Families by name."""

from typing import Any

from ...base import arguments
from . import continuous, discrete  # noqa: F401  (A family is known once its class is defined.)
from .family import FAMILIES, Family


def family_named(name: Any) -> type[Family]:
    return FAMILIES[arguments.choice("family", name, list(FAMILIES))]
