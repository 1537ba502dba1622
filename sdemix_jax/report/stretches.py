"""How subjects vary along one bent population."""

from copy import copy

from jaxtyping import Float

from ..base.wording import percent
from ..mixture.continuum import Continuum
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from ..results.classes import Classes
from ..results.group_summary import summary_table
from ..results.stored_result import Result, tail_probabilities
from .group_descriptions import describe_groups

STRETCHES = 5


def _alone(parts: tuple[Array, ...]) -> Draws:
    return Draws(*(each[None] for each in parts))


def by_stretch(result: Result, continuum: Continuum) -> Result:
    """The result, with equal stretches of the continuum in the place of its groups."""
    draws, view = _alone(continuum.cut(STRETCHES)), copy(result)
    memberships = draws.memberships(result.stats.core.summary)
    vars(view)["grouping"] = Classes(result.grouping.separate, draws, memberships)
    return view


def positions(result: Result, continuum: Continuum) -> Float[Array, " n"]:
    """Each subject's likeliest place, as the share of the population that comes before it."""
    shares = _alone(continuum.parts()).memberships(result.stats.core.summary)
    return (shares.argmax(1) + 0.5) / shares.shape[1]


def continuum_in_words(result: Result) -> list[str]:
    grouping = result.grouping.separate
    if (continuum := grouping.continuum) is None or continuum.probability < 0.05:
        return []
    course = "evenly in its timing" if continuum.is_straight else "along one bent line"
    if not grouping.is_bent:
        return [
            f"One population that varies {course}, with no gaps, could also give these "
            f"data (probability {percent(continuum.probability)}). That counts as one group."
        ]
    view = by_stretch(result, continuum)
    table = summary_table(view, STRETCHES, tail_probabilities(0.95))
    first, second, middle, fourth, last = describe_groups(view, table).each
    line = (
        "round one ring, as when each has its own phase"
        if continuum.is_ring
        else course.replace("its", "their")
    )
    lines = [
        f"They vary {line}, with no gaps. That explains the data better than separate groups do "
        f"(by {continuum.lead:,.0f} in BIC), and the normal components are only its pieces."
    ]
    if continuum.is_ring:
        return [
            *lines,
            f"Some {first}.",
            f"Further round, they {second}.",
            f"Further still, they {fourth}.",
        ]
    return [
        *lines,
        f"At one end they {first}.",
        f"Midway they {middle}.",
        f"At the other end they {last}.",
    ]
