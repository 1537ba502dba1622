"""The saved file: netCDF-4, with ArviZ's groups beside one group of our own, and no code.

docs/files.md describes the format. A change to it needs a new FORMAT, a migration in `read`
and a fixture in tests/fixtures.
"""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.paths import Calendar, Paths
from ..mixture.prior import Prior
from ..mixture.statistics import Statistics
from ..sde import sdes
from ..sde.model import SDE
from .draws import Draws

FORMAT = 1
_LIBRARIES = ("sdemix-jax", "jax", "numpy", "numpyro", "optax", "arviz")
_SDE_FIELDS = ("name", "rate", "method", "noise", "population", "estimated", "values")


@contextmanager
def replacing(file: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that takes the place of `file` once it has been written whole."""
    final = Path(file).expanduser().resolve()
    if not final.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(Path(file).parent)!r} to write in. Create it first."
        )
    if final.is_dir():
        raise IsADirectoryError(f"{str(file)!r} is a folder. Give the name of a file.")
    temporary = final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield temporary
        with open(temporary, "r+b") as written:
            os.fsync(written.fileno())
        os.replace(temporary, final)
    finally:
        temporary.unlink(missing_ok=True)


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"


def write(
    file: str | os.PathLike[str], method: str, contents: dict[str, Any], groups: dict[str, Any]
) -> None:
    import xarray

    plain = {name.lstrip("_"): value for name, value in contents.items()}
    plain |= {"stats": _plain_statistics(plain["stats"]), "draws": plain["draws"]._asdict()}
    attributes = {
        "sdemix_format": FORMAT,
        "method": method,
        "seed": str(plain["seed"]),
        "library_versions": json.dumps({library: _version(library) for library in _LIBRARIES}),
    }
    if "prior" in plain:
        plain["prior"] = {
            name: np.asarray(value).tolist() for name, value in asdict(plain["prior"]).items()
        }
        attributes["prior"] = json.dumps(plain["prior"])
    arrays: dict[str, np.ndarray] = {}
    arrays["contents"] = np.frombuffer(
        json.dumps(_without_arrays(plain, "", arrays)).encode(), np.uint8
    )
    own = xarray.Dataset(
        {name: ([f"{name}_{j}" for j in range(a.ndim)], a) for name, a in arrays.items()}
    )
    for name, variable in own.items():
        # Draws are mostly padding and shrink well; paths do not, and can be huge.
        packed = not str(name).startswith("stats_")
        variable.encoding = {"fletcher32": True} | (
            {"zlib": True, "complevel": 1} if packed else {}
        )
    tree = xarray.DataTree.from_dict(
        {"/": xarray.Dataset(attrs=attributes), **groups, "sdemix": own}
    )
    with replacing(file) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def read(file: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    """The method, and the fit's fields by name without leading underscores."""
    import xarray

    path = Path(file).expanduser()
    path = path / "fit.nc" if path.is_dir() else path  # As written by `sdemix fit --out`.
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check its name and folder.")
    try:
        with xarray.open_dataset(path, engine="h5netcdf") as root:
            attributes = dict(root.attrs)
        if attributes.get("sdemix_format") == FORMAT:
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
    if attributes["sdemix_format"] != FORMAT:
        raise ValueError(
            f"{path.name} has format version {attributes['sdemix_format']}, newer than the "
            f"{FORMAT} that this sdemix-jax reads. Upgrade sdemix-jax."
        )
    plain |= {"stats": _statistics(plain["stats"]), "draws": Draws(**plain["draws"])}
    return attributes["method"], plain | (
        {"prior": Prior(**plain["prior"])} if "prior" in plain else {}
    )


def _without_arrays(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name] = value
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


def _plain_statistics(stats: Statistics) -> dict[str, Any]:
    plain = {name: getattr(stats, name) for name in ("u", "v", "subjects", "names", "warnings")}
    if stats.sde is None:
        return plain
    sde, paths, calendar = stats.sde, stats.paths, stats.paths._calendar
    plain["sde"] = {name: getattr(sde, f"_{name}") for name in _SDE_FIELDS}
    plain["sde"] |= {"per_subject": sde.per_subject, "positive": sde.positive}
    plain["sde"]["population"] = sde._population and [a.tolist() for a in sde._population]
    plain["paths"] = {
        "times": np.concatenate(paths.times),
        "values": np.concatenate(paths.values),
        "lengths": paths._lengths,
        "calendar": calendar
        and {"dates": calendar.dates.astype(str).tolist(), "counted": calendar.counted},
        "ends_only": paths._ends_only,
        "labels": paths._labels,
        **{name: getattr(paths, name) for name in ("warnings", "effects", "components")},
    }
    return plain


def _statistics(plain: dict[str, Any]) -> Statistics:
    stats = Statistics(plain["u"], plain["v"], subjects=plain["subjects"], names=plain["names"])
    stats._remember(warnings=tuple(plain["warnings"]))
    if "sde" not in plain:
        return stats
    model, saved = plain["sde"], plain["paths"]
    sde = object.__new__(SDE)._with(
        _form=None
    )  # A user-written one gets its code back in predict().
    if model["name"] in sdes.__all__:
        sde = getattr(sdes, model["name"])(
            **({} if model["rate"] is None else {"rate": model["rate"]})
        )
    model |= {
        "population": model["population"] and tuple(map(np.array, model["population"])),
        "estimated": tuple(model["estimated"]),
    }
    sde = sde._with(
        **{f"_{name}": model[name] for name in _SDE_FIELDS},
        **{name: model[name] for name in ("per_subject", "positive")},
        names=stats.names,
        _subjects=stats.subjects,
    )
    times, values = (
        tuple(np.split(saved[name], np.cumsum(saved["lengths"])[:-1]))
        for name in ("times", "values")
    )
    calendar = saved["calendar"] and Calendar(
        pd.to_datetime(saved["calendar"]["dates"], format="ISO8601"), saved["calendar"]["counted"]
    )
    truth = saved["effects"], saved["components"]
    paths = Paths(
        times,
        values,
        stats.subjects,
        tuple(saved["warnings"]),
        *truth,
        calendar,
        saved["ends_only"],
        tuple(saved["labels"]),
    )
    return stats._remember(sde=sde, paths=paths)
