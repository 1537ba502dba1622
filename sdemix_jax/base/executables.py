"""The sampler's compiled kernel, kept on disk and found there without being traced.

A short fit spends a third of its time compiling it. JAX's own cache is a global setting, which a
library must leave alone. So code is known here by our source and by its arguments' shapes.
"""

import hashlib
import math
import os
import pickle
import threading
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from .cache_folder import cache_folder, prune
from .writing import replacing

Jit = Callable[[Callable[..., Any]], Any]  # `jax.jit`, perhaps with options.


def _fingerprint() -> str | None:
    """Of all that the compiled code depends on, but for the function and its arguments.

    None if our source cannot be read, as in a zip file.
    """
    if not (files := sorted(Path(__file__).parents[1].rglob("*.py"))):
        return None
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, files)))
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith(("JAX_", "XLA_")))
    return f"{digest.hexdigest()} {jax.__version__} {jaxlib.__version__} {settings}"


_FINGERPRINT = _fingerprint()  # Now, while the files are still those that were imported.


def _compiled_afresh(jit: Jit, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Past JAX's cache: what was loaded from there loses its code when it is saved again."""
    if not jax.config.jax_compilation_cache_dir:
        return jit(function).lower(*arguments).compile()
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
    prune(file.parents[1])
    return compiled


def kept(jit: Jit, function: Callable[..., Any], recipe: Any, device: Any) -> Callable[..., Any]:
    """jit(function), which only the package's source and the `recipe` may determine.

    The recipe is pickled, so a function in it counts by its name. Code is kept only for a CPU,
    where that has been tried.
    """
    jitted, lock = jit(function), threading.Lock()
    found: dict[Any, Callable[..., Any]] = {}

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = structure, tuple((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)
        with lock:  # All chains ask at once.
            if shapes not in found:
                found[shapes] = jitted
                folder = cache_folder(jax.config.jax_compilation_cache_dir)
                if _FINGERPRINT and folder is not None and device.platform == "cpu":
                    key = f"{_FINGERPRINT} {pickle.dumps(recipe)!r} {device} {shapes}"
                    file = folder / f"{hashlib.sha256(key.encode()).hexdigest()}-cache"
                    compile_now = partial(_compiled_afresh, jit, function, arguments)
                    found[shapes] = _loaded(file, device, compile_now)
        return found[shapes](*arguments)

    return call
