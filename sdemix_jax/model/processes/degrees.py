"""The degree of a JAX function as a polynomial in its arguments, read off its operations.

No trial values could show that a function is linear everywhere. What is not recognised here counts
as no polynomial, which is the safe side.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# Their results are sums or copies of their inputs.
_LINEAR = """add add_any broadcast_in_dim concatenate copy copy_p dynamic_slice dynamic_update_slice
gather neg pad reduce_sum reshape rev scatter scatter-add slice split squeeze stack sub transpose
unstack""".split()


def _of_operation(equation: Any, degrees: list[float]) -> float:
    name = equation.primitive.name
    if not any(degrees):
        return 0
    if name in ("mul", "dot_general"):
        return sum(degrees)
    if name == "convert_element_type" and np.issubdtype(equation.params["new_dtype"], np.floating):
        return degrees[0]
    return max(degrees) if name in _LINEAR or (name == "div" and not degrees[1]) else math.inf


def degree(jaxpr: Any, given: Sequence[float]) -> float:
    """Of its results, if its arguments have these."""
    known = dict(zip(map(id, jaxpr.invars), given, strict=True))
    for equation in jaxpr.eqns:
        own = _of_operation(equation, [known.get(id(each), 0) for each in equation.invars])
        known |= dict.fromkeys(map(id, equation.outvars), own)
    return max(known.get(id(each), 0) for each in jaxpr.outvars)
