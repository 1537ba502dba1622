"""The versions of the libraries on which a result depends."""

from importlib import metadata

_LIBRARIES = ("sdemix-jax", "jax", "numpy", "numpyro", "optax", "arviz")


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"


def library_versions() -> dict[str, str]:
    return {library: _version(library) for library in _LIBRARIES}
