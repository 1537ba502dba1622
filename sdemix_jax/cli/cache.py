"""JAX's own cache of compiled code. It is a global setting, so only the command turns it on."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..base.cache_folder import cache_folder, prune


@contextmanager
def compilation_cache(caught: list[warnings.WarningMessage]) -> Iterator[None]:
    """A cache that the user has set up for JAX is left as it is."""
    import jax

    folder = cache_folder(jax.config.jax_compilation_cache_dir)
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    try:
        yield
    finally:
        # JAX warns of an entry that it cannot read, and compiles, but never replaces the entry.
        damaged = any(Path(each.filename).name == "compiler.py" for each in caught)
        if damaged:
            prune(folder.parent, 0)
        prune(folder.parent)
