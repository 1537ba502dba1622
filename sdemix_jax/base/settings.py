"""JAX's settings as our code needs them, whatever the user has chosen. All are per thread."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from .devices import at_address, chosen_address, placed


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
def in_float64(width: int = 0) -> Iterator[None]:
    """And `lenient`, on the device that suits steps of that width."""
    with jax.enable_x64(True), lenient(), placed(width):
        yield


def outside_any_trace() -> AbstractContextManager[None]:
    """For work on plain numbers that a caller's `jit` would otherwise record and not do."""
    return jax.core.eval_context()


def with_these_settings(work: Callable[..., Any]) -> Callable[..., Any]:
    """`work`, for another thread or a worker of Dask's to run on this thread's device, in its
    precision and as quietly."""
    return partial(_under, chosen_address(), jax.config.jax_enable_x64, np.geterr(), work)


def _under(
    address: Any, is_double: bool, errors: Any, work: Callable[..., Any], *given: Any
) -> Any:
    with at_address(address), jax.enable_x64(is_double), lenient(), np.errstate(**errors):
        return work(*given)
