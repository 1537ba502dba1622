"""JAX's settings as our code needs them, whatever the user has chosen. All are per thread."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np


@contextmanager
def lenient() -> Iterator[None]:
    """We broadcast, mix types, and let NaN and infinity mark what is missing or refused."""
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextmanager
def in_float64() -> Iterator[None]:
    """And `lenient`."""
    with jax.enable_x64(True), lenient():
        yield


def chosen_devices() -> list[Any]:
    """The one that `jax.default_device` names, or else all local ones."""
    chosen = jax.config.jax_default_device
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def with_these_settings(work: Callable[..., Any]) -> Callable[..., Any]:
    """`work`, for another thread to run on this one's device, in its precision and as quietly."""
    chosen, is_double, errors = (
        jax.config.jax_default_device,
        jax.config.jax_enable_x64,
        np.geterr(),
    )

    def placed(*arguments: Any) -> Any:
        with (
            jax.default_device(chosen),
            jax.enable_x64(is_double),
            lenient(),
            np.errstate(**errors),
        ):
            return work(*arguments)

    return placed
