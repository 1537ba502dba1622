"""Derivatives of a function of a change, at no change, where no formula gives them."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .linalg import Array

_Function = Callable[[Array], Array]


def slopes_of(
    function: _Function, directions: Float[Array, "J size"], shift: float, here: Array | None = None
) -> Float[Array, "J ..."]:
    """Along each direction. They are central, unless the value `here` is given to save half."""
    if here is not None:
        return np.array([function(shift * each) - here for each in directions]) / shift
    changes = [function(shift * each) - function(-shift * each) for each in directions]
    return np.array(changes) / (2 * shift)


def slopes_and_curvatures(
    function: _Function, size: int, shift: float
) -> tuple[Float[Array, "size ..."], Float[Array, "size size ..."]]:
    """The gradient and the Hessian, by central differences."""
    axes, here = shift * np.eye(size), function(np.zeros(size))
    ahead, behind = (np.array([function(sign * axis) for axis in axes]) for sign in (1, -1))
    bends, curvatures = ahead + behind - 2 * here, np.empty((size, *ahead.shape))
    for a in range(size):
        curvatures[a, a] = bends[a]
        for b in range(a):
            both = function(axes[a] + axes[b]) + function(-axes[a] - axes[b]) - 2 * here
            curvatures[a, b] = curvatures[b, a] = (both - bends[a] - bends[b]) / 2
    return (ahead - behind) / (2 * shift), curvatures / shift**2
