"""`load`: a saved fit, as the class that wrote it."""

import os
from typing import Any

from ..saving import schema
from .mle import MLEFit
from .nuts import NUTSFit
from .ttmcmc import TTMCMCFit

_FITS: dict[str, Any] = {"mle": MLEFit, "nuts": NUTSFit, "ttmcmc": TTMCMCFit}


def load(file: str | os.PathLike[str]) -> Any:
    """Read a fit written by `.save()`. It answers as the original did, and no code in it is run."""
    result = schema.restore(file)
    return _FITS[result.method](result)
