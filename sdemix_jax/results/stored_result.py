"""What every fit holds, whichever method made it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtri

from ..base import arguments
from ..base.notes import Note, Phrase, has_kind
from ..base.versions import library_versions
from ..base.wording import listing
from ..estimate.shared_errors import SharedErrors, effect_moves, shared_errors
from ..estimate.statistics import Statistics, log_constants, model_and_paths, subject_weights
from ..mixture.continuum import Continuum
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import Summary, work
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..model.parameters import GAMMA, SIGMA, Role
from .adequacy import Adequacy, judged
from .classes import Classes
from .explaining_columns import Explainer, explainers
from .groups import Grouping
from .relabelling import LEAST_PURITY, purity
from .rival import rival_of
from .subjects import effect_quantiles, typical_effects

RAISE_CAP = Phrase("Raise max_components.", "Raise --max-components.")
_MOST_MOVED = 4000  # Subjects. Among more, only coefficients are rough enough to matter to one.
_SHARP_DIFFUSION = 50_000  # Points, which give σ to 0.3%.
_ROUGH, _MANY_DRAWS = 0.007, 5000  # A Monte Carlo error, and the draws that reach it.
TTMCMC = Phrase("fit_ttmcmc", "--method ttmcmc")


def tail_probabilities(level: float) -> Array:
    """Of the median and the ends of a central interval."""
    tail = (1 - arguments.number("level", level, above=0, below=1)) / 2
    return np.array([0.5, tail, 1 - tail])


def with_gaps(values: Array, missing: Array) -> Any:
    """A column that shows <NA> where there is nothing to report."""
    if not missing.any():
        return values
    return pd.arrays.FloatingArray(np.where(missing, 0.0, values), missing)


@dataclass(frozen=True, eq=False, repr=False)
class Result(ABC):
    """`warnings` holds those of the statistics, and then the fit's own."""

    method: ClassVar[str]

    stats: Statistics
    seed: int
    warnings: list[str]
    draws: Draws

    @property
    def untold(self) -> bool:
        """Whether no number of components is probable enough to report on."""
        return has_kind(self.warnings, "untold")

    @property
    def size(self) -> int:
        """A measure of the data's size, by which answers choose how many draws to use."""
        return int(np.sqrt(len(self.stats) * work(self.stats.core.summary)))

    @cached_property
    def valleys(self) -> Grouping:
        """The groups of the mixture. Where their number is in doubt, more draws are counted."""
        found = Grouping(self.stats, self.draws)
        if found.errors.max() > _ROUGH and len(self.draws.weights) > 2 * len(found.counts):
            return Grouping(self.stats, self.draws, most=_MANY_DRAWS)
        return found

    @cached_property
    def continuum(self) -> Continuum | None:
        return rival_of(self.valleys, self.centre())

    @cached_property
    def grouping(self) -> Grouping:
        return self.valleys.beside(self.continuum)

    @cached_property
    def explainers(self) -> list[Explainer]:
        return explainers(self.grouping.separate)

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The covariates whose odds ratios its answer, report and methods tell of."""
        return ()

    def with_predictors(self, names: Iterable[str]) -> Self:
        view = copy(self)
        vars(view)["predictors"] = tuple(names)
        return view

    @cached_property
    def adequacy(self) -> Adequacy | None:
        return judged(self.grouping.separate, self.seed, self.warnings)

    @property
    def adequate(self) -> bool | None:
        return self.adequacy and not self.adequacy.failed

    @cached_property
    def versions(self) -> dict[str, str]:
        """Of the libraries that made it."""
        return library_versions()

    def by_class(self, m: int) -> Self:
        """This result, with each of m components in the place of a group."""
        if (key := ("classes", m, self.predictors)) not in self._cache:
            view = copy(self)  # With all that has been found so far.
            vars(view)["grouping"] = Classes(self.grouping, self.labelled(m), self.memberships(m))
            self._cache[key] = view
        return self._cache[key]

    @abstractmethod
    def centre(self) -> Parts:
        """One mixture in the midst of the draws."""

    @property
    def free_entries(self) -> Bool[Array, "d d"]:
        """Those of the covariances that may be other than 0."""
        return np.ones((len(self.stats.names),) * 2, bool)

    @cached_property
    def ratio_to_density(self) -> float:
        """What turns a total log λ into the log density of the observations, if that is known."""
        try:
            each = log_constants(self.stats) - self.stats.core.constant
            return float(subject_weights(self.stats) @ each)
        except ValueError:  # A file of format 1 may lack the paths or the code.
            return 0.0

    @cached_property
    def shared_errors(self) -> SharedErrors | None:
        """`draws` are given what is shared. This is what intervals must add to them."""
        if self.stats.sde is None or not self.stats.sde.core.parameters.count:
            return None
        return shared_errors(self.stats, self.centre(), not np.triu(self.free_entries, 1).any())

    def changes(self, count: int) -> Float[Array, "count K"] | None:
        """Of what is shared: those that `widened` gives so many draws."""
        errors = self.shared_errors
        return errors and errors.changes(model_and_paths(self.stats)[0], count)

    def widened(self, draws: Draws) -> Draws:
        """With the error in what is shared."""
        errors = self.shared_errors
        return draws if errors is None else errors.moved(draws, self.changes(len(draws.weights)))

    @cached_property
    def effect_moves(self) -> Float[Array, "J n d"] | None:
        return self._effect_moves(self.stats)

    def moves_of(self, stats: Statistics) -> Float[Array, "J n d"] | None:
        """Of these subjects' effects, under each variant of what is shared."""
        return self.effect_moves if stats is self.stats else self._effect_moves(stats)

    def _shared_errors_reach_subjects(self) -> bool:
        """Whether they could matter to one subject, which takes a dozen passes to find out."""
        model, paths = model_and_paths(self.stats)
        is_only_diffusion = set(model.parameters.names(Role.SHARED)) <= {SIGMA, GAMMA}
        is_sharp = is_only_diffusion and paths.lengths.sum() > _SHARP_DIFFUSION
        return bool(model.terms) or not (is_sharp or len(paths) > _MOST_MOVED)

    def _effect_moves(self, stats: Statistics) -> Array:
        if self.stats.sde is None or stats.sde is None:
            return None
        fitted = self.stats.sde.core
        if not self._shared_errors_reach_subjects() or (errors := self.shared_errors) is None:
            return None
        return effect_moves(errors, fitted, *model_and_paths(stats))

    def own_warnings(self) -> list[str]:
        """Those that the statistics have not raised already."""
        return [note for note in self.warnings if note not in self.stats.warnings]

    @property
    @abstractmethod
    def components(self) -> int:
        """M: the one that was fitted, or the most probable."""

    @property
    def component_probabilities(self) -> pd.Series:
        """P(M). A fit at a fixed M assumes that M, and so gives it probability 1."""
        return pd.Series([1.0], pd.Index([self.components], name="components"), name="probability")

    @abstractmethod
    def headline(self) -> str: ...

    @abstractmethod
    def summary(self, m: int, level: float) -> pd.DataFrame:
        """The parameters of m components, with intervals."""

    def shown(self) -> list[pd.DataFrame]:
        table = self.summary(self.components, 0.95)
        return [table[["estimate", "lower", "upper"] + ["note"] * bool(table["note"].any())]]

    def arviz_groups(self) -> dict[str, Any]:
        return {}

    def labelled(self, m: int) -> Draws:
        """Draws with m components, all labelled alike."""
        return self.draws

    def varying(self) -> list[str]:
        return list(self.stats.names)

    def chosen(self, components: int | None) -> int:
        if components is not None and arguments.whole("components", components) != self.components:
            raise ValueError(
                f"This fit has {self.components} components. Fit again to get {components}."
            )
        return self.components

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        return {}

    def memberships(self, m: int, new: Summary | None = None) -> Float[Array, "n m"]:
        if new is not None:
            return self.labelled(m).enough_for(self.size).memberships(new)
        if ("memberships", m) not in self._cache:
            self._cache["memberships", m] = self.memberships(m, self.stats.core.summary)
        return self._cache["memberships", m]

    def effects(self, stats: Statistics, level: float) -> pd.DataFrame:
        evidence, d = stats.core.evidence, len(stats.names)
        probabilities, kept = tail_probabilities(level), self._cache if stats is self.stats else {}
        if (key := ("effects", *probabilities)) not in kept:
            draws = self.draws.enough_for(self.size)
            kept[key] = effect_quantiles(draws, stats.core.summary, probabilities)
            if (
                moves := self.moves_of(stats)
            ) is not None:  # Variances add (Kass and Steffey 1989).
                median, ends = kept[key][..., :1], kept[key][..., 1:]
                added = moves.std(0)[..., None] * ndtri(probabilities[2])
                ends[:] = median + np.hypot(ends - median, added) * [-1, 1]
        index = pd.MultiIndex.from_product(
            [stats.subjects, self.stats.names], names=["subject", "effect"]
        )
        table = pd.DataFrame(kept[key].reshape(-1, 3).copy(), index, ["estimate", "lower", "upper"])
        return table.assign(
            raw=with_gaps(evidence.estimates().ravel(), (evidence.rank() < d).repeat(d))
        )

    def blurred(self, m: int) -> Array:
        """Which components cannot be told from the others. Barely observed subjects don't count."""
        evidence = self.stats.core.evidence
        informed = evidence.rank() == evidence.rank().max()
        return purity(self.memberships(m)[informed]) < LEAST_PURITY

    def overlap(self, m: int) -> list[Note]:
        blurred = np.flatnonzero(self.blurred(m)) + 1
        if not len(blurred) or self.untold:
            return []
        return [
            Note(
                "overlap",
                f"With {m} components, the labels cannot be trusted: the members of component "
                f"{listing(blurred.tolist(), 30, quote=False)} are on average less than "
                f"{LEAST_PURITY:.0%} sure to belong there, because the components overlap.",
                Phrase(
                    "Rely on groups(), density(), effects() and same_component().",
                    "Rely on the groups, the density and each subject's effects.",
                ),
            )
        ]

    def all_warnings(self) -> list[str]:
        """As the checks of the fit weigh them; and the one that concerns only components."""
        weighed = self.adequacy.weighed(self.warnings) if self.adequacy else self.warnings
        return [*weighed, *self.overlap(self.components)]

    @cached_property
    def range(self) -> Array:
        """(d, 2): where nearly all of each effect lies."""
        evidence = self.stats.core.summary.take(slice(None, None, 1 + len(self.stats) // 2000))
        centres, spreads = typical_effects(self.draws, evidence)
        low, high = (centres - 2.5 * spreads).min(0), (centres + 2.5 * spreads).max(0)
        margin = (high - low) * (0.1 + 1 / np.sqrt(len(centres))) + 1e-9 * np.abs(high)
        return np.column_stack([low - margin, high + margin])

    def positions(self, subjects: Any) -> Array:
        known = self.stats.subjects
        if subjects is None:
            return np.arange(len(known))
        position = {str(name): i for i, name in enumerate(known)}
        wanted = [str(name) for name in ([subjects] if np.ndim(subjects) == 0 else subjects)]
        if (unknown := [name for name in wanted if name not in position]) or not wanted:
            raise ValueError(
                f"There is no subject {listing(unknown)}. Choose from {listing(known)}."
            )
        return np.array([position[name] for name in wanted])


class Fitted(Protocol):
    """What figures and reports need of a user's fit."""

    @property
    def core(self) -> Result: ...

    def density(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def effects(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def memberships(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def groups(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def group_summary(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def trajectories(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def incidence(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def survival(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def relate(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def predictors(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def time_to(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def states(self, *args: Any, **options: Any) -> pd.DataFrame: ...

    def predict(self, *args: Any, **options: Any) -> pd.DataFrame: ...


_Fit = TypeVar("_Fit")


def by_classes(fit: _Fit, components: int | None, groups: int | None = None) -> _Fit:
    """A fit whose tables and plots take that many components as its groups. None leaves it."""
    if components is None:
        return fit
    if groups is not None:
        raise ValueError("Give `groups` or `components`, not both.")
    whole: Any = fit
    return replace(whole, core=whole.core.by_class(whole.core.chosen(components)))


def labelled_for(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """With the rows of classes named as in all other tables of components."""
    if not isinstance(result.grouping, Classes):
        return table
    return table.rename_axis(["component" if n == "group" else n for n in table.index.names])
