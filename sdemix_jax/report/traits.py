"""What a group's members are like, in the terms of their process's own field."""

from functools import singledispatch

import pandas as pd

from ..base.wording import joined
from ..data.paths import Paths
from ..model.processes.compartments import Compartments
from ..model.processes.coupled import Coupled
from ..model.processes.oscillator import Oscillator
from ..model.processes.process import Process


@singledispatch
def traits(process: Process, group: pd.DataFrame, paths: Paths) -> list[str]:
    """Phrases that follow "they", from a group's rows of `summary_table`."""
    return []


@traits.register
def _of_compartments(process: Compartments, group: pd.DataFrame, paths: Paths) -> list[str]:
    own = group["estimate"]
    sizes = [f"a {name} of {own[name]:.3g}" for name in ("clearance", "volume") if name in own]
    half_life = "terminal " * (process.number > 1) + "half-life"
    lasting = paths.core.duration(f"{own['half_life']:.3g}")
    return [f"have {joined([*sizes, f'a {half_life} of {lasting}'])}"]


@traits.register
def _of_oscillator(process: Oscillator, group: pd.DataFrame, paths: Paths) -> list[str]:
    if "period" not in group.index:
        return []
    return [
        f"swing with a period of {paths.core.duration(format(group['estimate']['period'], '.3g'))}"
    ]


@traits.register
def _of_coupled(process: Coupled, group: pd.DataFrame, paths: Paths) -> list[str]:
    phrases = []
    for word in (word for word in process.pairs if word in group.index):
        pushed, pusher = (repr(paths.coordinates[c]) for c in process.pairs[word])
        estimate, lower, upper = group.loc[word]
        how = (
            f"driven {'up' if estimate > 0 else 'down'}"
            if lower * upper > 0
            else "not clearly driven"
        )
        phrases.append(f"{pushed} {how} by {pusher} (coupling {estimate:.2g})")
    return [f"have {joined(phrases)}"] if phrases else []
