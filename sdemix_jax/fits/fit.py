"""The questions that every fit answers, whichever method made it."""

import html
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..data import arguments
from ..data.paths import Paths
from ..mixture.linalg import Array
from ..mixture.statistics import Statistics, require_statistics
from ..sde.model import SDE
from ..sde.reduction import statistics
from . import prediction, storage
from .draws import Draws
from .labels import LEAST_PURITY, purity
from .subjects import effect_quantiles, same_component, typical_effects

_MOST_PAIRED = 5000


def tail_probabilities(level: float) -> Array:
    """Of the median and the ends of a central interval."""
    tail = (1 - arguments.number("level", level, above=0, below=1)) / 2
    return np.array([0.5, tail, 1 - tail])


def with_gaps(values: Array, missing: Array) -> Any:
    """A column that shows <NA> where there is nothing to report."""
    return (
        pd.arrays.FloatingArray(np.where(missing, 0.0, values), missing)
        if missing.any()
        else values
    )


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ABC):
    """A fitted mixture.

    Attributes:
        stats: the statistics that were fitted.
        seed: the seed that was used.
        warnings: all that was warned of, from reading the data to fitting.

    Components are numbered from 1, by the mean of their first effect. Where a method takes
    `components`, that is the M to report on; by default the fitted or most probable one.
    """

    method: ClassVar[str]

    stats: Statistics
    seed: int
    warnings: list[str]
    _draws: Draws

    @property
    @abstractmethod
    def components(self) -> int:
        """M: the one that was fitted, or the most probable."""

    @property
    def component_probabilities(self) -> pd.Series:
        """P(M). A fit at a fixed M assumes that M, and so gives it probability 1."""
        return pd.Series([1.0], pd.Index([self.components], name="components"), name="probability")

    @abstractmethod
    def summary(self, components: int | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each component's weight, means, standard deviations and correlations, with intervals."""

    def memberships(
        self,
        new: Statistics | Paths | None = None,
        *,
        components: int | None = None,
        sde: SDE | None = None,
    ) -> pd.DataFrame:
        """Each subject's probability of belonging to each component.

        `new` holds other subjects, as `Paths` or `Statistics`, to assign with no refit.
        """
        stats, m = self._subjects(new, sde), self._chosen(components)
        arguments.warn(self._overlap(m))
        shares = (
            self._memberships(m)
            if new is None
            else self._labelled(m).enough_for(len(self.stats)).memberships(stats._evidence)
        )
        columns = pd.RangeIndex(1, m + 1, name="component")
        return pd.DataFrame(shares.copy(), pd.Index(stats.subjects, name="subject"), columns)

    def same_component(self, subjects: Sequence[Any] | None = None) -> pd.DataFrame:
        """The probability that two subjects belong to one component, averaged over M."""
        index = self._positions(subjects)
        if len(index) > _MOST_PAIRED:
            raise ValueError(
                f"A table of {len(index):,} × {len(index):,} subjects is too large. "
                f"Choose at most {_MOST_PAIRED:,} with subjects=."
            )
        names = pd.Index([self.stats.subjects[i] for i in index], name="subject")
        draws = self._draws.enough_for(len(self.stats))
        return pd.DataFrame(same_component(draws, self.stats._evidence.take(index)), names, names)

    def effects(
        self, new: Statistics | Paths | None = None, *, level: float = 0.95, sde: SDE | None = None
    ) -> pd.DataFrame:
        """Each subject's φ: its posterior median and interval, averaged over M.

        `raw` is V⁻¹U, from the subject's own path alone; it is <NA> if that path is too short.
        """
        stats = self._subjects(new, sde)
        evidence, d = stats._evidence, len(stats.names)
        quantiles = effect_quantiles(
            self._draws.enough_for(len(self.stats)), evidence, tail_probabilities(level)
        )
        index = pd.MultiIndex.from_product(
            [stats.subjects, self.stats.names], names=["subject", "effect"]
        )
        table = pd.DataFrame(quantiles.reshape(-1, 3), index, ["estimate", "lower", "upper"])
        return table.assign(
            raw=with_gaps(evidence.estimates().ravel(), (evidence.rank() < d).repeat(d))
        )

    def density(
        self, at: Any = None, *, effects: str | Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The population density of φ with a pointwise band, averaged over M.

        Args:
            at: points, (G,) or (G, e). By default a grid over one or two effects.
            effects: the e effects whose joint density is wanted; by default all that vary.
        """
        names, varying = self.stats.names, self._varying()
        wanted = (
            varying if effects is None else [effects] if isinstance(effects, str) else list(effects)
        )
        if not wanted or not set(wanted) <= set(varying):
            raise ValueError(
                "`effects` must be among those that vary in this fit: "
                f"{arguments.listing(varying) or 'none'}."
            )
        chosen = [names.index(name) for name in wanted]
        if at is None:
            if len(chosen) > 2:
                raise ValueError(
                    f"Choose one or two of {arguments.listing(varying, 20)} with effects=, or give "
                    "at=."
                )
            axes = [
                np.linspace(a, b, 200 if len(chosen) == 1 else 60) for a, b in self._range[chosen]
            ]
            at = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(chosen))
        points = np.atleast_1d(arguments.finite("at", at))
        points = (
            points.reshape(-1, 1)
            if len(chosen) == 1 and points.ndim == 1
            else np.atleast_2d(points)
        )
        if points.shape[1:] != (len(chosen),):
            raise ValueError(
                f"`at` has shape {points.shape}. Give one column for each of "
                f"{arguments.listing(wanted)}."
            )
        values = self._draws.enough_for(len(points)).density(points, chosen)
        band = np.quantile(values, tail_probabilities(level)[1:], axis=0)
        index = (
            pd.MultiIndex.from_arrays(points.T, names=wanted)
            if len(chosen) > 1
            else pd.Index(points[:, 0], name=wanted[0])
        )
        return pd.DataFrame({"estimate": values.mean(0), "lower": band[0], "upper": band[1]}, index)

    def predict(
        self,
        subjects: Any = None,
        times: Any = None,
        *,
        horizon: float | None = None,
        x0: float | None = None,
        t0: float | None = None,
        replicate: bool = False,
        paths: bool = False,
        level: float = 0.95,
        draws: int = 2000,
        seed: int = 0,
        sde: SDE | None = None,
    ) -> pd.DataFrame:
        """Forecast observed subjects from their last points: a median and a band for each time.

        Args:
            subjects: one name or several; all by default. Or `Paths` of other subjects.
            times: on the clock of the paths.
            horizon: instead of `times`, how far to go, in 20 steps. By default a quarter of a
                typical path's length.
            x0, t0: predict an unseen subject that has the value x0 at time t0. By default t0 is
                the earliest time in the data.
            replicate: rerun each subject from its first point with new effects from the
                population: the paper's posterior predictive check.
            paths: return the `draws` simulated paths as columns, and not their band.
            sde: only for a loaded fit whose SDE was user-written.
        """
        others = isinstance(subjects, Paths | Statistics)
        stats = self._subjects(subjects if others else None, sde)
        model, observed = prediction.fitted_sde(stats, sde), stats.paths
        if t0 is not None and x0 is None:
            raise ValueError("`t0` is when a new subject starts. Give its value `x0` as well.")
        rng, size = (
            np.random.default_rng(arguments.whole("seed", seed, 0)),
            arguments.whole("draws", draws),
        )
        probabilities = tail_probabilities(level)
        if x0 is not None:
            if subjects is not None or replicate:
                raise ValueError("`x0` starts a new subject. Leave out `subjects` and `replicate`.")
            names, grids = ["new"], prediction.time_grids(observed, None, times, horizon, False, t0)
            values: Any = [prediction.new_subject(rng, self._draws, model, grids[0], x0, size)]
        else:
            index = np.arange(len(stats)) if others else self._positions(subjects)
            names = [stats.subjects[i] for i in index]
            grids = prediction.time_grids(observed, index, times, horizon, replicate)
            values = prediction.observed_subjects(
                rng, self._draws, stats, model, index, grids, replicate, size
            )
        cells = np.concatenate(
            [v if paths else np.quantile(v, probabilities, axis=1).T for v in values]
        )
        who = pd.Index(names).repeat([len(grid) - 1 for grid in grids])
        rows = pd.MultiIndex.from_arrays(
            [who, np.concatenate([grid[1:] for grid in grids])], names=["subject", "time"]
        )
        return pd.DataFrame(
            cells,
            rows,
            pd.RangeIndex(size, name="draw") if paths else ["estimate", "lower", "upper"],
        )

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically. Both `load` and ArviZ open it."""
        contents = {field.name: getattr(self, field.name) for field in fields(self)}
        storage.write(file, self.method, contents, self._arviz_groups())

    def __repr__(self) -> str:
        tables = [table.to_string(float_format="{:.4g}".format) for table in self._shown()]
        return "\n\n".join(
            [self._headline(), *tables, *(f"Warning: {text}" for text in self._all_warnings())]
        )

    def _repr_html_(self) -> str:
        tables = [table.to_html(float_format="{:.4g}".format, border=0) for table in self._shown()]
        notes = [f"<p>Warning: {html.escape(text)}</p>" for text in self._all_warnings()]
        # The classes stop notebooks from typesetting a name such as $a_b$.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        headline = f"<p><b>{html.escape(self._headline())}</b></p>"
        return "".join([opening, headline, *tables, *notes, "</div>"])

    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _summary(self, m: int, level: float) -> pd.DataFrame:
        """`summary` without its warning."""

    def _shown(self) -> list[pd.DataFrame]:
        table = self._summary(self.components, 0.95)
        return [table[["estimate", "lower", "upper"] + ["note"] * bool(table["note"].any())]]

    def _arviz_groups(self) -> dict[str, Any]:
        return {}

    def _labelled(self, m: int) -> Draws:
        """Draws with m components, all labelled alike."""
        return self._draws

    def _varying(self) -> list[str]:
        return list(self.stats.names)

    def _chosen(self, components: int | None) -> int:
        if components is not None and arguments.whole("components", components) != self.components:
            raise ValueError(
                f"This fit has {self.components} components. Fit again to get {components}."
            )
        return self.components

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        return {}

    def _memberships(self, m: int) -> Array:
        if ("memberships", m) not in self._cache:
            draws = self._labelled(m).enough_for(len(self.stats))
            self._cache["memberships", m] = draws.memberships(self.stats._evidence)
        return self._cache["memberships", m]

    def _blurred(self, m: int) -> Array:
        """Which components cannot be told from the others. Barely observed subjects don't count."""
        evidence = self.stats._evidence
        informed = evidence.rank() == evidence.rank().max()
        return purity(self._memberships(m)[informed]) < LEAST_PURITY

    def _overlap(self, m: int) -> list[str]:
        blurred = np.flatnonzero(self._blurred(m)) + 1
        if not len(blurred):
            return []
        return [
            f"With {m} components, the labels cannot be trusted: the members of component "
            f"{arguments.listing(blurred.tolist(), 30, quote=False)} are on average less than "
            f"{LEAST_PURITY:.0%} sure to belong there, because the components overlap. Rely on "
            "density(), effects() and same_component()."
        ]

    def _all_warnings(self) -> list[str]:
        return [*self.warnings, *self._overlap(self.components)]

    @cached_property
    def _range(self) -> Array:
        """(d, 2): where nearly all of each effect lies."""
        evidence = self.stats._evidence.take(slice(None, None, 1 + len(self.stats) // 2000))
        centres, spreads = typical_effects(self._draws, evidence)
        low, high = (centres - 2.5 * spreads).min(0), (centres + 2.5 * spreads).max(0)
        margin = (high - low) * (0.1 + 1 / np.sqrt(len(centres))) + 1e-9 * np.abs(high)
        return np.column_stack([low - margin, high + margin])

    def _positions(self, subjects: Any) -> Array:
        known = self.stats.subjects
        if subjects is None:
            return np.arange(len(known))
        position = {str(name): i for i, name in enumerate(known)}
        wanted = [str(name) for name in ([subjects] if np.ndim(subjects) == 0 else subjects)]
        if (unknown := [name for name in wanted if name not in position]) or not wanted:
            raise ValueError(
                f"There is no subject {arguments.listing(unknown)}. Choose from "
                f"{arguments.listing(known)}."
            )
        return np.array([position[name] for name in wanted])

    def _subjects(self, new: Statistics | Paths | None, sde: SDE | None) -> Statistics:
        if new is None:
            return self.stats
        if not isinstance(new, Paths | Statistics):
            raise TypeError(
                f"`new` must be Paths, but is {type(new).__name__}. Make them with read_paths."
            )
        if isinstance(new, Paths):
            model = prediction.fitted_sde(self.stats, sde)
            # New subjects get their own per-subject parameters, even under a known name.
            new = statistics(model._with(_subjects=()), new, model._method, model._noise)
        stats = require_statistics(new)
        if stats.sde is not None and self.stats.sde is not None:
            arguments.warn(_unlike(stats, self.stats))
        if len(stats.names) != len(self.stats.names):
            raise ValueError(
                f"The new subjects have {len(stats.names)} effects and the fit has "
                f"{len(self.stats.names)}. Reduce them with the same SDE, `fit.stats.sde`."
            )
        return stats


def _unlike(new: Statistics, fitted: Statistics) -> list[str]:
    """Warnings for new subjects that were not measured or reduced like the fitted ones."""

    def model(sde: SDE) -> tuple[Any, ...]:
        shared = [value for value in sde._values.values() if not np.ndim(value)]
        return sde._name, sde._rate, sde._method, sde._noise, shared

    notes = []
    if model(new.sde) != model(fitted.sde):
        notes.append(
            f"The new subjects were reduced with {new.sde!r}, and the fit with {fitted.sde!r}. "
            "Pass their Paths instead, and the fit's own model is used."
        )
    clocks = [stats.paths._calendar and stats.paths._calendar.counted for stats in (new, fitted)]
    if clocks[0] != clocks[1]:
        notes.append(
            f"The new subjects' times are {new.paths._labels[0]!r}, and the fit's are "
            f"{fitted.paths._labels[0]!r}. Make sure that both have the same unit."
        )
    return notes
