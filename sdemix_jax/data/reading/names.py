"""Subjects' names: cleaned, ordered, and compared."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note
from ...base.wording import listing

HARDLY_DIFFER = "differ only in letter case, spacing, punctuation or the form of their characters"


def natural_order(name: Any) -> list[Any]:
    """A sort key that puts 'P2' before 'P10'."""
    if isinstance(name, int):
        return [["", name]]
    parts = re.split(r"(\d{1,18})", name)
    return [[int(part) if i % 2 else part for i, part in enumerate(parts)], name]


def cleaned(distinct: Sequence[Any]) -> list[Any]:
    """Whole numbers if all of them are, and otherwise text with no space around it."""
    numeric = (int, float, np.integer, np.floating)
    if all(isinstance(name, numeric) and name % 1 == 0 for name in distinct):
        return [int(name) for name in distinct]
    return [str(name).strip() for name in distinct]


def plain_name(cell: object) -> str:
    """The same for 1, 1.0 and "1", which one category can become in a file."""
    return str(cell).removesuffix(".0")


def folded(text: str) -> str:
    """The same for any letter case, spacing and form of the characters."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    return " ".join(text.casefold().split())


def _bare(name: str) -> str:
    name = folded(name).strip(".,;:。'\" ")
    number = re.fullmatch(r"0*(\d+)(\.0)?", name)
    return number[1] if number else name


def similar_sets(names: Sequence[Any]) -> list[np.ndarray]:
    """The positions of names that hardly differ."""
    if not names or not isinstance(names[0], str):
        return []
    bare = pd.Series([_bare(name) for name in names], dtype=object)
    twins = bare[bare.duplicated(keep=False)]
    return [np.asarray(index) for index in twins.groupby(twins).groups.values()]


def similar_names(names: Sequence[Any]) -> list[Note]:
    alike = [names[k] for index in similar_sets(names) for k in index]
    problem = f"The subjects {listing(alike)} {HARDLY_DIFFER}, and were kept apart."
    note = Note("similar names", problem, "Spell them alike if they are the same.", subjects=alike)
    return [note] if alike else []
