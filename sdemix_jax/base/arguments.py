"""Checks of simple arguments."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .notes import option, refusal
from .wording import counted, listing


def whole(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"`{name}` must be a whole number {span}, but is {value!r}.")
    return int(value)


def number(name: str, value: Any, above: float = -np.inf, below: float = np.inf) -> float:
    """A finite number strictly between two bounds."""
    array = None if isinstance(value, str | bool | None) else floats(name, value)
    if array is None or array.size != 1 or not above < array.item() < below:
        ends = {"above": above, "below": below}
        bounds = [f" {side} {end:g}" for side, end in ends.items() if np.isfinite(end)]
        raise ValueError(
            f"`{name}` must be a finite number{' and'.join(bounds)}, but is {value!r}."
        )
    return float(array.item())


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {listing(options, 10)}, but is {value!r}.")
    return value


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, but is {value!r}.")
    return bool(value)


def floats(name: str, value: Any) -> np.ndarray:
    """The value as a float64 array, without a copy if it is one already."""
    try:
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype.kind in "cMm":
            raise TypeError(f"it holds {array.dtype}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a regular array of real numbers ({error}).") from None


def finite(name: str, value: Any) -> np.ndarray:
    """A read-only float64 copy with no NaN or infinity."""
    array = floats(name, value).copy()
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Give finite numbers.")
    array.flags.writeable = False
    return array


def labels(name: str, given: Any, count: int) -> tuple[Any, ...]:
    """`count` distinct labels: whole numbers stay numbers, and anything else becomes text."""
    items = one_or_several(given)
    if all(isinstance(item, int | np.integer) and not isinstance(item, bool) for item in items):
        names: tuple[Any, ...] = tuple(map(int, items))
    else:
        names = tuple(map(str, items))
    if len(names) != count:
        raise ValueError(f"`{name}` has {counted(len(names), 'name')}. Give exactly {count}.")
    if len(set(names)) < count:
        unique, times = np.unique(np.array(names, object), return_counts=True)
        raise ValueError(f"`{name}` repeats {listing(unique[times > 1].tolist())}. Rename them.")
    return names


def one_or_several(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) else list(given)


def distinct(given: Any) -> tuple[Any, ...]:
    """One, a list or None, as a tuple with no repeats."""
    if given is None:
        return ()
    is_list = np.iterable(given) and not isinstance(given, str | bytes)
    return tuple(dict.fromkeys(given)) if is_list else (given,)


def for_markers(name: str, given: Mapping[Any, Any], markers: Sequence[str]) -> list[Any]:
    """What a mapping holds for each value's column, or None."""
    if unknown := [key for key in given if str(key) not in markers]:
        problem = (
            f" names {listing(unknown)}, but the columns of values are {listing(markers, 20)}."
        )
        raise refusal(option(name), problem, " Name each in ", option("value"), " too.")
    named = {str(key): value for key, value in given.items()}
    return [named.get(marker) for marker in markers]


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(whole("seed", seed, 0))
