"""What all subjects share, number by number, under the names that users see."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base.wording import listing
from ..mixture import linalg
from ..mixture.linalg import Array
from .model import Model
from .parameters import (
    DIFFUSION,
    EFFECT,
    EVENT,
    FAMILY,
    GAMMA,
    LOG_NOISE,
    LOG_SIGMA,
    NOISE,
    SIGMA,
    Name,
    Parameter,
    Role,
)

SHOWN = (DIFFUSION, NOISE, EFFECT, FAMILY, EVENT)  # In this order.


class SharedNumber(NamedTuple):
    name: Name
    entry: int = 0  # Of its parameter.
    unit: float = 1.0  # The table holds the user's number times this.

    def of(self, values: Array, batch: tuple[int, ...] = ()) -> Array:
        """From its parameter's values, which lead with those axes."""
        return np.reshape(values, (*batch, -1))[..., self.entry] / self.unit


def _is_common(model: Model, row: Parameter) -> bool:
    """Whether it is one number for all subjects, which could be another in the same model."""
    if row.role is Role.RANDOM or row.is_by_subject or row.name in (LOG_SIGMA, LOG_NOISE):
        return False
    if row.role is Role.SHARED or not (row.name == SIGMA or row.name.section == NOISE):
        return True
    factor = LOG_SIGMA if row.name == SIGMA else LOG_NOISE
    return row.value > 0 and factor not in model.parameters.random


def shared_numbers(model: Model) -> dict[str, SharedNumber]:
    """Estimated or given. A coefficient has its covariate's name, and its target's if need be."""
    found = {}
    for row in (row for section in SHOWN for row in model.parameters.section(section)):
        if not _is_common(model, row):
            continue
        if row.constraint.is_scalar:
            found[row.name.word] = SharedNumber(row.name)
        else:
            size = len(row.value)
            free = range(size - len(row.free), size)  # A first cut is always 0.
            found |= {f"{row.name.word}[{k}]": SharedNumber(row.name, k) for k in free}
    uses = Counter([*found, *(term.label for term in model.shared_terms)])
    for term in model.shared_terms:
        label = term.label if uses[term.label] == 1 else f"{term.label} on {term.target}"
        found[label] = SharedNumber(term.name, unit=term.scale)
    return found


def _is_in_range(row: Parameter, value: Array) -> bool:
    with np.errstate(all="ignore"):
        back = row.constraint.value(row.constraint.free(value))
    is_beyond_span = row.constraint.is_root and value > back > 0  # It stands for infinity.
    return bool(np.isfinite(value).all() and (is_beyond_span or np.allclose(back, value, atol=0)))


def values_from_user(model: Model, shared: Any) -> dict[Name, Array]:
    """The parameters that `shared` changes, each whole. Tracers are checked for their shapes."""
    numbers = shared_numbers(model)
    if model.method == "euler":  # It lies within the sums.
        numbers = {label: each for label, each in numbers.items() if each.name != GAMMA}
    expected = f"Choose from {listing(list(numbers), 40)}." if numbers else "Leave it out."
    if not isinstance(shared, Mapping):
        raise TypeError(f"`shared` must map names to numbers, but is {shared!r}. {expected}")
    numbers_of_terms = {each.name: each for each in numbers.values()}
    by_row = {(term.target, term.label): numbers_of_terms[term.name] for term in model.shared_terms}
    entries: dict[Name, list[Any]] = {}
    for key, value in shared.items():
        if (number := numbers.get(key) or by_row.get(key)) is None:
            raise ValueError(f"These subjects share no {key!r} that could vary. {expected}")
        if np.shape(value) or not np.issubdtype(
            linalg.namespace(value).asarray(value).dtype, np.number
        ):
            what = f"has the shape {np.shape(value)}" if np.shape(value) else f"is {value!r}"
            raise ValueError(
                f"`shared[{key!r}]` {what}. Give one number, and use jax.vmap for many."
            )
        whole = np.ravel(model.parameters[number.name].value).tolist()
        value = value if linalg.is_traced(value) else float(value)
        entries.setdefault(number.name, whole)[number.entry] = value * number.unit
    values = {}
    for name, whole in entries.items():
        row = model.parameters[name]
        values[name] = whole[0] if row.constraint.is_scalar else linalg.stack(whole)
        if not linalg.is_traced(whole) and not _is_in_range(row, values[name]):
            label = next(label for label, each in numbers.items() if each.name == name)
            raise ValueError(
                f"`shared` gives {label.partition('[')[0]!r} a value that it cannot have. All must "
                "be finite; sds and sizes positive, `dof` above 1, and cuts in rising order."
            )
    return values
