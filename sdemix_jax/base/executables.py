"""Compiled functions kept on disk under their name, which spares the tracing too.

JAX's own cache is keyed by the traced program, and tracing the sampler takes longer than most fits.
"""

import hashlib
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .writing import replacing

_LOCK = threading.Lock()
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"
_store: tuple[Path, float] | None = None


@contextmanager
def kept_in(folder: Path, begun: float) -> Iterator[None]:
    """For a process of our own, and a folder that nobody else can write to: its files are run.

    `begun` is a `time.time()` from before the functions' modules were imported.
    """
    global _store
    _store = folder, begun
    try:
        yield
    finally:
        _store = None


@cache
def _circumstances(begun: float) -> str | None:
    """All that compiled code depends on, but for the function and the shapes of its arguments.

    None if the sources on disk may not be those that were imported, as during an upgrade.
    """
    sources, files = hashlib.sha256(), sorted(Path(__file__).parents[1].rglob("*.py"))
    try:
        for file in files:
            sources.update(file.read_bytes())
        if max((file.stat().st_ctime for file in files), default=begun) >= begun:
            return None
    except OSError:
        return None
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return repr((sources.hexdigest(), settings, versions, jax.devices()[0].device_kind))


def _read(file: Path) -> Any:
    """None if it is absent or damaged."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception):
        content = file.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return deserialize_and_load(*pickle.loads(content[32:]))
    return None


def _compiled(function: Any, arguments: tuple[Any, ...], file: Path) -> Any:
    from jax.experimental.serialize_executable import serialize

    before = getattr(jax.config, _LEAST_TIME)
    jax.config.update(_LEAST_TIME, 1e9)  # JAX need not keep a second copy.
    try:
        found = function.lower(*arguments).compile()
    finally:
        jax.config.update(_LEAST_TIME, before)
    with suppress(Exception), replacing(file) as temporary:  # The answer does not depend on it.
        content = pickle.dumps(serialize(found))
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
    return found


def kept(name: str, function: Any) -> Callable[..., Any]:
    """A jitted function, which is looked up on disk while `kept_in` holds.

    `name` must tell it from all others in the package, and no user's code may be part of it.
    """
    loaded: dict[Any, Any] = {}

    def call(*arguments: Any) -> Any:
        if _store is None or jax.local_device_count() > 1:
            return function(*arguments)
        folder, begun = _store
        if (circumstances := _circumstances(begun)) is None:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
        with _LOCK:
            if key not in loaded:
                digest = hashlib.sha256(f"{circumstances} {name} {key}".encode()).hexdigest()
                file = folder / f"{digest}-cache"
                loaded[key] = _read(file) or _compiled(function, arguments, file)
        return loaded[key](*arguments)

    return call
