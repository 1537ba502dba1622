"""Families by name."""

from typing import Any

from ...base import arguments

# A family is known once its class is defined.
from . import continuous, discrete, extra_zeros, proportions  # noqa: F401
from .family import FAMILIES, Family


def family_named(name: Any) -> type[Family]:
    return FAMILIES[arguments.choice("family", name, list(FAMILIES))]
