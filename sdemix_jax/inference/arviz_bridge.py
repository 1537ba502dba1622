"""The one file that knows ArviZ, in both its 0.x and 1.x generations."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np


@cache
def loaded() -> Any:
    """ArviZ, which takes a second to import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.x on import.
        import arviz

    return arviz


def dataset(variables: Mapping[str, tuple[tuple[str, ...], np.ndarray]], **coordinates: Any) -> Any:
    """From arrays that lead with (chain, draw), each given with the names of its other axes."""
    import xarray

    data = xarray.Dataset(
        {name: (("chain", "draw", *axes), a) for name, (axes, a) in variables.items()}
    )
    labels = {
        axis: coordinates.get(str(axis), np.arange(size)) for axis, size in data.sizes.items()
    }
    return data.assign_coords(labels).assign_attrs(inference_library="sdemix_jax")


def container(groups: dict[str, Any]) -> Any:
    """An `InferenceData` for ArviZ 0.x, and an `xarray.DataTree` for 1.x."""
    import xarray

    if loaded().__version__.startswith("0."):
        return loaded().InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


@cache
def diagnostics() -> Any:
    """What has `ess` and `rhat` for plain arrays. In 1.x it loads without the plots."""
    if not version("arviz").startswith("0."):
        from arviz_stats.base import array_stats

        return array_stats
    return loaded()


def _diagnose(name: str, values: np.ndarray, method: str) -> float:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return float(getattr(diagnostics(), name)(np.asarray(values, float), method=method))


def ess(values: np.ndarray, method: str = "bulk") -> float:
    """Of (chain, draw) values. A constant has nothing left to learn."""
    if values.min() == values.max():
        return float(values.size)
    return float(np.nan_to_num(_diagnose("ess", values, method), nan=1.0))


def r_hat(values: np.ndarray, method: str = "rank") -> float:
    """Of (chain, draw) values; capped at 100, which chains that never meet would exceed."""
    if values.min() == values.max():
        return 1.0
    if len(values) == 1:
        values = values[:, : values.size // 2 * 2].reshape(2, -1)
    return float(np.minimum(np.nan_to_num(_diagnose("rhat", values, method), nan=100.0), 100.0))
