"""The bases that a curve may have on given times, and the limits that the data set to its size."""

from collections.abc import Iterator

import numpy as np

from ...base.notes import option, refusal
from ...base.wording import counted
from ...model.processes.splines import Basis, CurveRequest
from .reduced_rank import CurveData

_KNOTS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48)  # The numbers that are tried.
_TIMED_SIZES = 9  # Of those. Own clocks fill the gaps between visits, and could take any number.
_MOST_HARMONICS = 3
_MOST_SHAPES = 8  # Unless more are asked for.
_SUBJECTS_A_SHAPE = 5  # With fewer, shapes are learned by heart.
# Of `Design.conditioning`. A basis that we choose must be far from having an idle function.
_SINGULAR, _SHAKY = 1e-11, 1e-4


def _given_knots(curve: CurveRequest, ends: tuple[float, float], zero: float) -> tuple[float, ...]:
    knots = tuple(knot - zero for knot in curve.knots or ())
    if outside := [knot + zero for knot in knots if not ends[0] < knot < ends[1]]:
        raise refusal(
            f"The knot at {outside[0]:g} is not inside the curve's times, which run from "
            f"{ends[0] + zero:g} to {ends[1] + zero:g}. Give ",
            option("knots"),
            " the inner ones only.",
        )
    return knots


def _splines(data: CurveData, curve: CurveRequest, ends: tuple[float, float]) -> Iterator[Basis]:
    basis = Basis(ends, (), curve.degree, curve.period, int(bool(curve.period)), curve.levels)
    if curve.knots is not None:
        yield basis._replace(knots=_given_knots(curve, ends, data.model.origin or 0.0))
        return
    for degree in range(0 if curve.period else 1, curve.degree):
        yield basis._replace(degree=degree)
    degree, times = max(curve.degree, 1), data.distinct_times
    inside = times[(ends[0] <= times) & (times <= ends[1])]
    for count in _KNOTS[: _TIMED_SIZES if curve.timing else None]:
        # As for interpolation (de Boor 1978, ch. XIII), the end pieces hold more times than the
        # others. With equal shares they would swing, and so would the slope that leads beyond.
        knots = np.quantile(inside, (np.arange(count) + (degree + 1) / 2) / (count + degree))
        yield basis._replace(knots=tuple(knots.tolist()))


def is_sound(data: CurveData, basis: Basis, least: float = _SHAKY) -> bool:
    return basis.size > 0 and data.design(basis).conditioning > least


def bases(data: CurveData, curve: CurveRequest, ends: tuple[float, float]) -> list[Basis]:
    """From the smallest that can hold the shapes. That one is sound, and later ones may not be."""
    if curve.period and curve.period > 2 * (ends[1] - ends[0]):
        raise refusal(
            f"The data span {ends[1] - ends[0]:g}, less than half a cycle of {curve.period:g}.",
            " Give ",
            option("period"),
            " in the unit of the times, or leave it out.",
        )
    found, m = list(_splines(data, curve, ends)), len(data.markers)
    functions = m * found[-1].size
    if not (found := [basis for basis in found if m * basis.size >= (curve.shapes or 1)]):
        raise refusal(
            f"This curve has {counted(functions, 'function')} in its basis, too few for "
            f"{counted(curve.shapes or 1, 'shape')}. Lower ",
            option("shapes"),
            ", or add knots or raise the degree.",
        )
    if not is_sound(data, found[0], _SINGULAR):
        counts = [len(np.unique(marker.times)) for marker in data.markers]
        names = data.model.process.coordinates
        whose = f" of {names[np.argmin(counts)]!r}" if names else ""
        cycle = " A cycle needs several times within its period." * bool(curve.period)
        raise ValueError(
            f"The {counted(min(counts), 'distinct time')}{whose} cannot settle a curve of "
            f"{counted(found[0].size, 'function')}. Use fewer knots or shapes or a lower degree, "
            f"and leave some times between each pair of knots.{cycle}"
        )
    return found


def richer_cycles(basis: Basis) -> Iterator[Basis]:
    if basis.period:
        yield from (
            basis._replace(harmonics=h) for h in range(basis.harmonics + 1, 1 + _MOST_HARMONICS)
        )


def most_shapes(data: CurveData, curve: CurveRequest) -> int:
    """At least one point and one subject must be left over, for the errors and the mean."""
    points = sum(np.maximum(marker.lengths - (not curve.levels), 0) for marker in data.markers)
    room = min(int(np.max(points)) - 1, data.n - 1)
    if (curve.shapes or 1) > room:
        raise refusal(
            f"{counted(data.n, 'subject')} with at most {counted(np.max(points), 'point')} to fit "
            f"cannot hold {counted(curve.shapes or 1, 'shape')}: a curve needs more of each than "
            "it has shapes. ",
            *(["Give ", option("shapes"), f" at most {room}."] if room > 0 else ["Use an SDE."]),
        )
    return curve.shapes or min(room, _MOST_SHAPES, max(data.n // _SUBJECTS_A_SHAPE, 1))
