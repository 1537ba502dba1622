"""Arrays that XLA need not copy."""

import math

import numpy as np


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """XLA uses such an array in place."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size].reshape(shape)
