"""The container: netCDF-4, with ArviZ's groups beside one group of our own, and no code."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..base.writing import replacing


def write(
    file: str | os.PathLike[str],
    attributes: dict[str, Any],
    plain: dict[str, Any],
    groups: dict[str, Any],
) -> None:
    """`plain` holds JSON's types, and arrays as the values of dicts."""
    import h5netcdf
    import xarray

    arrays: dict[str, np.ndarray] = {}
    arrays["contents"] = np.frombuffer(
        json.dumps(_without_arrays(plain, "", arrays)).encode(), np.uint8
    )
    own = xarray.Dataset(
        {name: ([f"{name}_{j}" for j in range(a.ndim)], a) for name, a in arrays.items()}
    )
    for variable in [*own.values(), *(v for group in groups.values() for v in group.values())]:
        packed = variable.dtype.kind != "f"  # Measured numbers hardly shrink.
        variable.encoding = {"fletcher32": True} | (
            {"zlib": True, "complevel": 1} if packed else {}
        )
    # In memory first: HDF5 ends the process if one of its own writes fails. The stores are ours
    # because older xarray hands any open file to SciPy.
    with h5netcdf.File(content := io.BytesIO(), "w") as root:
        for name, group in {"/": xarray.Dataset(attrs=attributes), **groups, "sdemix": own}.items():
            group.dump_to_store(xarray.backends.H5NetCDFStore(root, group=name, mode="w"))
    with replacing(file) as temporary:
        temporary.write_bytes(content.getbuffer())


def read(file: str | os.PathLike[str], newest: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The root attributes and the contents of a file of any format up to `newest`."""
    import xarray

    path = Path(file).expanduser()
    path = path / "fit.nc" if path.is_dir() else path  # As written by `sdemix fit --out`.
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check its name and folder.")
    try:
        with xarray.open_dataset(path, engine="h5netcdf") as root:
            attributes = dict(root.attrs)
        if attributes.get("sdemix_format") in range(1, newest + 1):
            own = xarray.load_dataset(path, engine="h5netcdf", group="sdemix")
            plain = _with_arrays(json.loads(own["contents"].values.tobytes()), own)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path.name} is cut off, damaged or not a saved fit ({error}). Copy it again, or "
            "repeat the fit."
        ) from None
    if "sdemix_format" not in attributes:
        raise ValueError(
            f"{path.name} is a netCDF file, but not a saved fit. Open one written by fit.save()."
        )
    if attributes["sdemix_format"] not in range(1, newest + 1):
        raise ValueError(
            f"{path.name} has format version {attributes['sdemix_format']}, newer than the "
            f"{newest} that this sdemix-jax reads. Upgrade sdemix-jax."
        )
    return attributes, plain


def _without_arrays(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name] = np.ascontiguousarray(value)
        return {"array": name}
    if isinstance(value, dict):
        return {
            key: _without_arrays(item, f"{name}_{key}".lstrip("_"), arrays)
            for key, item in value.items()
        }
    return value


def _with_arrays(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if set(value) == {"array"}:
        return arrays[value["array"]].values
    return {key: _with_arrays(item, arrays) for key, item in value.items()}
