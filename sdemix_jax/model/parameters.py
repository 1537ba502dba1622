"""The table of all a model's parameters, and their places in a vector."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..mixture import linalg
from ..mixture.linalg import Array
from .constraints import Constraint, Real

# Who declares a parameter, in the order of the table.
SECTIONS = EFFECT, DIFFUSION, START, NOISE, FAMILY, EVENT, COEFFICIENT, SPLINES = (
    "effect",
    "diffusion",
    "start",
    "noise",
    "family",
    "event",
    "coefficient",
    "splines",
)
_WIDEST = 80  # Of the logarithm of a factor on σ, either way.


class Name(NamedTuple):
    """Users may call an effect `sigma`, so a word alone names no parameter."""

    section: str
    word: str


SIGMA, GAMMA = Name(DIFFUSION, "sigma"), Name(DIFFUSION, "gamma")
# Of factors on σ and on the noise, by which subjects may differ.
LOG_SIGMA, LOG_NOISE = Name(DIFFUSION, "log_sigma"), Name(NOISE, "log_noise")
Values = Mapping[Name, Any]  # Numbers, or arrays that broadcast over subjects and draws.


def effect(word: str) -> Name:
    return Name(EFFECT, word)


def exponential(logarithm: Array) -> Array:
    """Of an effect, within a range where products of a few stay finite."""
    xp = linalg.namespace(logarithm)
    return xp.exp(xp.clip(logarithm, -60, 60))


def _times_exp(size: Array, logarithm: Array, widest: float) -> Array:
    xp = linalg.namespace(logarithm)
    return size * xp.exp(xp.maximum(xp.minimum(logarithm, widest), -widest))


def sigma_in(p: Values) -> Array:
    """A subject's own σ."""
    return _times_exp(p[SIGMA], p[LOG_SIGMA], _WIDEST)


def noise_in(p: Values, name: Name) -> Array:
    """A subject's own sd of that noise."""
    return _times_exp(p[name], p[LOG_NOISE], _WIDEST / 2)


class Role(StrEnum):
    FIXED = "fixed"  # It was given, or estimated from other paths.
    SHARED = "shared"  # One value for all subjects, from these paths.
    OWN = "own"  # One value for each subject, from its path.
    RANDOM = "random"  # One of θ.


@dataclass(frozen=True)
class Parameter:
    name: Name
    value: Any = 0.0  # While it is open, a first guess.
    constraint: Constraint = Real()
    role: Role = Role.FIXED
    is_open: bool = False  # Whether it is still to be estimated.
    is_estimated: bool = False

    @classmethod
    def of(cls, name: Name, value: Any, guess: Any, constraint: Constraint) -> "Parameter":
        """Fixed at the value, or open if that is None."""
        if value is None:
            return cls(name, guess, constraint, Role.SHARED, is_open=True)
        return cls(name, value, constraint)

    @property
    def is_by_subject(self) -> bool:
        return self.constraint.is_scalar and np.ndim(self.value) > 0

    @cached_property
    def free(self) -> Float[Array, "*subjects free"]:
        return self.constraint.free(self.value)

    def at(self, value: Any) -> "Parameter":
        value = value if np.ndim(value) else float(value)
        return replace(self, value=value, constraint=self.constraint.about(value))


@dataclass(frozen=True)
class Layout:
    """Where the free numbers of some parameters lie in a vector."""

    names: tuple[Name, ...]
    constraints: tuple[Constraint, ...]
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, rows: Iterable[Parameter]) -> "Layout":
        rows = list(rows)
        sizes = tuple(row.free.shape[-1] for row in rows)
        return cls(tuple(row.name for row in rows), tuple(row.constraint for row in rows), sizes)

    @cached_property
    def _slices(self) -> dict[Name, slice]:
        ends = np.cumsum(self.sizes).tolist()
        each = zip(self.names, self.sizes, ends, strict=True)
        return {name: slice(end - size, end) for name, size, end in each}

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def places(self, *names: Name) -> list[int]:
        """Of those that it holds."""
        return [j for name in names for j in range(self.size)[self._slices.get(name, slice(0))]]

    def place(self, name: Name) -> int:
        return self._slices[name].start

    def section(self, *sections: str) -> list[int]:
        return self.places(*(name for name in self.names if name.section in sections))

    def name_at(self, place: int) -> Name:
        return self.names[int(np.searchsorted(np.cumsum(self.sizes), place, "right"))]

    @cached_property
    def roots(self) -> Bool[Array, " P"]:
        return np.repeat([each.is_root for each in self.constraints], self.sizes).astype(bool)

    def values(self, vectors: Float[Array, "*batch P"], only_scalars: bool = False) -> Values:
        return {
            name: constraint.value(vectors[..., self._slices[name]])
            for name, constraint in zip(self.names, self.constraints, strict=True)
            if constraint.is_scalar or not only_scalars
        }


def packed(rows: Iterable[Parameter], n: int) -> tuple[Layout, Float[Array, "n P"]]:
    """The free numbers of n subjects."""
    layout = Layout.of(rows := list(rows))
    vectors = np.empty((n, layout.size))
    for row in rows:
        vectors[:, layout.places(row.name)] = row.free
    return layout, vectors


class SharedVector(NamedTuple):
    """ψ: the parameters that are shared, in the coordinates in which their errors are stated.

    Variances enter as such, since the population's own follow them in a straight line.
    """

    layout: Layout
    entries: Float[Array, " K"]

    @property
    def are_variances(self) -> Bool[Array, " K"]:
        return self.layout.roots

    def values(self, changes: Float[Array, "*batch K"]) -> Values:
        moved = self.entries + changes
        return self.layout.values(np.where(self.are_variances, np.sqrt(moved.clip(0)), moved))


@dataclass(frozen=True)
class Parameters:
    rows: tuple[Parameter, ...] = ()
    random: tuple[Name, ...] = ()  # The order of θ.

    @cached_property
    def _by_name(self) -> dict[Name, Parameter]:
        return {row.name: row for row in self.rows}

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.rows)

    def __contains__(self, name: Name) -> bool:
        return name in self._by_name

    def __getitem__(self, name: Name) -> Parameter:
        return self._by_name[name]

    def section(self, *sections: str) -> list[Parameter]:
        return [row for row in self if row.name.section in sections]

    def names(self, *roles: Role) -> list[Name]:
        return [row.name for row in self if row.role in roles]

    def named(self, word: str) -> Name:
        """As a user means it: an effect takes a word over."""
        return next(row.name for row in self if row.name.word == word)

    @cached_property
    def open(self) -> tuple[Name, ...]:
        return tuple(row.name for row in self if row.is_open)

    def values(self) -> dict[Name, Any]:
        """With first guesses at those that are open."""
        return {row.name: row.value for row in self}

    def known(self) -> dict[Name, Any]:
        return {row.name: row.value for row in self if not row.is_open}

    def replacing(self, section: str, rows: Iterable[Parameter]) -> "Parameters":
        """With these in the place of that section's. New random ones come first in θ."""
        new, others = list(rows), [row for row in self if row.name.section != section]
        ordered = sorted([*others, *new], key=lambda row: SECTIONS.index(row.name.section))
        random = [row.name for row in ordered if row.role is Role.RANDOM]
        kept = [name for name in self.random if name in random]
        return Parameters(tuple(ordered), (*(name for name in random if name not in kept), *kept))

    def changed(self, names: Iterable[Name], **changes: Any) -> "Parameters":
        chosen = set(names)
        rows = (replace(row, **changes) if row.name in chosen else row for row in self)
        return replace(self, rows=tuple(rows))

    def at(self, values: Values) -> "Parameters":
        """With other values, in the same roles."""
        rows = (row.at(values[row.name]) if row.name in values else row for row in self)
        return replace(self, rows=tuple(rows))

    def fixed(self, values: Values) -> "Parameters":
        return self.at(values).changed(values, role=Role.FIXED, is_open=False)

    def opened(self, *names: Name, role: Role = Role.SHARED) -> "Parameters":
        return self.changed(names, role=role, is_open=True)

    def estimated(self, values: Values) -> "Parameters":
        table = self.at(values).changed(values, role=Role.SHARED, is_open=False, is_estimated=True)
        return table.changed((name for name in values if table[name].is_by_subject), role=Role.OWN)

    def for_new_paths(self) -> "Parameters":
        """What other paths gave is taken as known."""
        given = (name for name in self.names(Role.SHARED, Role.OWN) if name not in self.open)
        return self.changed(given, role=Role.FIXED)

    @cached_property
    def shared(self) -> SharedVector:
        layout, (free,) = packed(map(self.__getitem__, self.names(Role.SHARED)), 1)
        return SharedVector(layout, np.where(layout.roots, free**2, free))

    @property
    def count(self) -> int:
        """How many numbers these paths give."""
        own = sum(len(np.unique(self[name].value)) for name in self.names(Role.OWN))
        return self.shared.layout.size + own
