"""Numbers such as −999 and 9, which often stand for a gap."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...base.notes import Phrase, refusal, spell, typed_flag

# 77, 888, 9999, 97, 998, 999.9 and so on, of either sign.
_SIZES = [digit * size for digit in "789" for size in range(2, 9)]
_SIZES += ["9" * size + end for size in range(1, 8) for end in ("7", "8", "9.9", "9.99")]
_CODES = np.array([-7, -8, -9, *(sign * float(size) for size in _SIZES for sign in (1, -1))])
_FEWEST = 10  # Values that show where the others end.


@np.errstate(over="ignore")  # What single precision cannot hold was never stored in it.
def _are_codes(numbers: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.isin(numbers, codes) | np.isin(numbers, codes.astype(np.float32))


def _above_a_short_scale(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """9, with any 8 and 7 below it. A count's tail thins out, and a scale ends abruptly."""
    if distinct[-1] != 9 or (distinct % 1).any():
        return distinct[:0]
    run = next((k for k in (3, 2) if len(distinct) > k and distinct[-k] == 10 - k), 1)
    if len(distinct) < run + 2 or (np.diff(distinct[:-run]) != 1).any():
        return distinct[:0]
    gap, on_top = distinct[-run] - distinct[-run - 1] - 1, counts[-run:].sum()
    is_abrupt = gap * counts[-run - 1] >= _FEWEST or on_top * np.log1p(gap) > np.log(100)
    is_yes_or_no = len(distinct) == run + 2 and distinct[1] <= 2 and counts.sum() >= _FEWEST
    return distinct[-run:] if is_abrupt or is_yes_or_no else distinct[:0]


@np.errstate(over="ignore")  # Beside the largest floats, nothing lies apart.
def suspect_codes(distinct: np.ndarray, counts: np.ndarray, least: float = 0) -> np.ndarray:
    """Usual codes of at least this size that stand apart from the other sorted values."""
    is_code = _are_codes(distinct, _CODES[np.abs(_CODES) >= least])
    if (~is_code).sum() < 2:
        return distinct[:0]
    are_many = counts[~is_code].sum() >= _FEWEST
    is_code &= are_many | (np.abs(distinct) >= 998)
    while is_code.any():  # A code that lies near the others is one of them, and widens their range.
        low, high = distinct[~is_code][[0, -1]]
        # A small code can well be the extreme of a skewed quantity, so it must lie further out.
        reach = (high - low) * np.where(np.abs(distinct) < 997, 1.0, 0.5)
        is_apart = (distinct > high + reach) | (distinct < low - reach)
        is_apart |= are_many & (low >= 0) & (distinct < 0)
        if is_apart[is_code].all():
            break
        is_code &= is_apart
    found = distinct[is_code]
    is_left = ~np.isin(distinct, found)
    if least <= 9:
        found = np.r_[found, _above_a_short_scale(distinct[is_left], counts[is_left])]
    return found


def require_no_codes(
    numbers: np.ndarray,
    what: str,
    place: Callable[[int], str],
    measured: Sequence[Any],
    least: float = 0,
    as_gap: str = "",
) -> None:
    """`measured` are the numbers that the user vouches for. `as_gap` is any other remedy."""
    distinct, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    codes = suspect_codes(distinct, counts, least)
    if not len(codes := codes[~_are_codes(codes, np.array(measured, float))]):
        return
    shown = [int(code) if code % 1 == 0 else float(f"{code:.7g}") for code in codes]
    where = np.isin(numbers, codes)

    def given(name: str) -> Phrase:
        flags = " ".join(typed_flag(name, code) for code in shown)
        return Phrase(f"{name}={shown if len(shown) > 1 else shown[0]}", flags)

    raise refusal(
        f"{what} is {' or '.join(map(str, shown))} in {where.sum():,} of {counts.sum():,} cells, "
        f"first for {place(int(where.argmax()))}. That lies apart from all the rest, and is a "
        "usual code for a gap. If it is one, ",
        as_gap or spell("give ", given("missing")),
        ". If it was measured, give ",
        given("measured"),
        ".",
    )
