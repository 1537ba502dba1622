"""A subject's own clock: a shift in time, and perhaps a pace."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...base.notes import option, refusal, spell
from ...mixture.linalg import Array
from ..parameters import Values, effect, exponential

SHIFT, PACE = "shift", "log_pace"
TIMING = "timing"  # The word for both.
NO_BEND = spell(
    "The course is straight, and on a straight line a shift in time cannot be told from a level. "
    "Leave out ",
    option(TIMING),
    ".",
)
_PHASES = 48  # That are tried around a cycle.


class Timing(NamedTuple):
    """At time t a subject is at centre + pace · (t − centre − shift) on the common course.

    So it passes the centre `shift` later than the usual subject does.
    """

    words: tuple[str, ...] = ()  # Of the effects: none, the shift, or both.
    centre: float = 0.0

    def clock(self, times: Array, effects: Sequence[Any]) -> Array:
        """The `effects` broadcast with the times."""
        if not self.words:
            return times
        since = times - self.centre - effects[0]
        return self.centre + (since * exponential(effects[1]) if PACE in self.words else since)

    def own(self, p: Values, times: Array) -> Array:
        return self.clock(times, [p[effect(word)] for word in self.words])


def timing_words(timing: Sequence[str] | str | None) -> tuple[str, ...]:
    """From the argument of `sdes.curve`."""
    given = list(timing) if isinstance(timing, list | tuple) else [timing] * (timing is not None)
    if sorted(map(str, given)) not in ([], [SHIFT], ["pace", SHIFT]):
        raise refusal(
            option(TIMING), f" must be 'shift', or 'shift' and 'pace', but is {timing!r}."
        )
    return (SHIFT, PACE)[: len(given)]


def spelled_timing(words: tuple[str, ...]) -> list[str] | str | None:
    """The reverse of `timing_words`."""
    return [None, SHIFT, [SHIFT, "pace"]][len(words)]  # type: ignore[return-value]


def likeliest_phases(
    times: Array, values: Array, owners: Int[Array, " N"], n: int, period: float, cycle: Any
) -> Float[Array, " n"]:
    """The shifts, within half a period of 0, at which `cycle(times)` goes best with the values."""
    shifts = period * ((np.arange(_PHASES) + 0.5) / _PHASES - 0.5)
    counts = np.maximum(np.bincount(owners, minlength=n), 1)

    def centred(each: Array) -> Array:
        return each - (np.bincount(owners, each, n) / counts)[owners]

    def agreement(shift: float) -> Array:
        wave = centred(cycle(times - shift))
        sizes = np.sqrt(np.bincount(owners, wave**2, n))
        return np.bincount(owners, wave * values, n) / (sizes + 1e-300) - 1e-200 * abs(shift)

    return shifts[np.argmax(list(map(agreement, shifts)), 0)]
