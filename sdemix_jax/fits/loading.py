"""`load`: a saved fit, as the class that wrote it."""

import os
from dataclasses import fields
from typing import Any

from . import storage
from .mle import MLEFit
from .nuts import NUTSFit
from .ttmcmc import TTMCMCFit

_KINDS: dict[str, Any] = {"mle": MLEFit, "nuts": NUTSFit, "ttmcmc": TTMCMCFit}


def load(file: str | os.PathLike[str]) -> Any:
    """Read a fit written by `.save()`. It answers as the original did, and no code in it is run."""
    method, contents = storage.read(file)
    return _KINDS[method](*(contents[field.name.lstrip("_")] for field in fields(_KINDS[method])))
