"""Compiled functions kept on disk, and found there without being traced.

JAX's own cache must trace a function to know it. For the sampler's kernel that takes 0.3 s with one
effect, and 1 s with three. So these are known by our source code and by their arguments' shapes.
"""

import hashlib
import math
import os
import pickle
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from .writing import replacing

Jit = Callable[[Callable[..., Any]], Any]  # `jax.jit`, perhaps with options.
_folder: Path | None = None


@contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    """For the whole process. What lies there is run, so nobody else may be able to write to it."""
    global _folder
    _folder = folder
    _fingerprint()  # Now, while the files are still those that were imported.
    try:
        yield
    finally:
        _folder = None


@cache
def _fingerprint() -> str:
    """Of all that the compiled code depends on, but for the function and its arguments."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith(("JAX_", "XLA_")))
    return f"{digest.hexdigest()} {jax.__version__} {jaxlib.__version__} {settings}"


def _compiled_afresh(jit: Jit, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Past JAX's cache: what was loaded from there loses its code when it is saved again."""
    unheard_of = partial(function)
    unheard_of.__name__ = f"kept_{uuid.uuid4().hex}"  # type: ignore[attr-defined]
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", math.inf)
    try:
        return jit(unheard_of).lower(*arguments).compile()
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def _loaded(file: Path, device: Any, compile_now: Callable[[], Any]) -> Callable[..., Any]:
    with suppress(Exception):  # It is absent, or damaged in some way, and is then replaced.
        code, takes, gives = pickle.loads(zlib.decompress(file.read_bytes()))  # With a checksum.
        load = serialize_executable.deserialize_and_load
        return load(code, takes, gives, device.client, [device])
    compiled = compile_now()
    with suppress(Exception), replacing(file) as temporary:  # Failing that, it still runs.
        pickled = pickle.dumps(serialize_executable.serialize(compiled))
        temporary.write_bytes(zlib.compress(pickled, 1))
    return compiled


def kept(jit: Jit, function: Callable[..., Any], recipe: Any, device: Any) -> Callable[..., Any]:
    """jit(function), which only the package's source and the `recipe` may determine.

    The recipe is pickled, so a function in it counts by its name. Code is kept only within
    `kept_in`, and only for a CPU, where that has been tried.
    """
    jitted, lock = jit(function), threading.Lock()
    found: dict[Any, Callable[..., Any]] = {}

    def call(*arguments: Any) -> Any:
        if _folder is None or device.platform != "cpu":
            return jitted(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = structure, tuple((np.shape(a), np.result_type(a).name) for a in leaves)
        with lock:  # All chains ask at once.
            if shapes not in found:
                key = f"{_fingerprint()} {pickle.dumps(recipe)!r} {device} {shapes}"
                file = _folder / f"{hashlib.sha256(key.encode()).hexdigest()}-cache"
                compile_now = partial(_compiled_afresh, jit, function, arguments)
                found[shapes] = _loaded(file, device, compile_now)
        return found[shapes](*arguments)

    return call
