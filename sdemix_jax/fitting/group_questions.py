"""The questions about separate groups, which every fit answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..base import arguments
from ..base.notes import Note, has_kind, warn
from ..data.paths import Paths
from ..estimate.statistics import Statistics, subject_weights
from ..model.sde import SDE
from ..results.classes import Classes
from ..results.classification import classification_table
from ..results.covariates import aligned, relation_table
from ..results.explaining_columns import explainer_table
from ..results.group_summary import summary_table
from ..results.groups import Grouped
from ..results.new_subjects import fitted_model, statistics_of
from ..results.predictors import fitted_predictors
from ..results.stored_result import Result, by_classes, labelled_for, tail_probabilities
from ..results.survival import survival_table
from ..results.trajectories import trajectory_table


@dataclass(frozen=True, eq=False, repr=False)
class GroupQuestions:
    """A group is a peak of the population's density that a real valley divides from the others.

    It may take several components. Groups are numbered from 1, by the mean of their first effect.
    Where a method takes `groups`, that is the number to report on; by default the most probable.
    Given `components` instead, it reports on that many classes, which need not be separate groups.
    """

    core: Result

    def _count(self, groups: int | None) -> int:
        count = self.core.grouping.chosen(groups)
        warn(*self.core.grouping.warnings(count))
        return count

    def _reported(self, groups: int | None, components: int | None) -> tuple[Result, int]:
        """By groups or by classes; and how many."""
        result = by_classes(self, components, groups).core
        return result, self._count(groups) if components is None else result.grouping.count

    def _compared(self, groups: int | None, components: int | None) -> tuple[Grouped, str]:
        """The groups or the components, and what they are called."""
        if components is None:
            return self.core.grouping.grouped(self._count(groups)), "group"
        if groups is not None:
            raise ValueError("Give `groups` or `components`, not both.")
        return Grouped.by_component(self.core.labelled(self.core.chosen(components))), "component"

    @property
    def group_probabilities(self) -> pd.Series:
        """The probability of each number of separate groups. A fit at a fixed M assumes that M."""
        return self.core.grouping.probabilities

    @property
    def group_errors(self) -> pd.Series:
        """The Monte Carlo standard error of each of those."""
        return self.core.grouping.errors

    def explained_by(self) -> pd.DataFrame:
        """The unused columns of the data that go closely with the groups, the closest first.

        `explained` is the share of variance that a column and the groups have in common, and
        `p_value` comes from shuffling the groups. `remedy` asks what groups are left beside it.
        """
        return explainer_table(self.core.explainers)

    @property
    def outliers(self) -> list[Any]:
        """Subjects that lie far from every group, and are too few to form one."""
        return list(self.core.grouping.outliers)

    def groups(
        self,
        new: Statistics | Paths | None = None,
        *,
        groups: int | None = None,
        sde: SDE | None = None,
        predictors: Sequence[str] | str | None = None,
    ) -> pd.DataFrame:
        """Each subject's probability of belonging to each group.

        `new` holds other subjects, as `Paths` or `Statistics`, to assign with no refit.
        `predictors` names covariates, of both those and the fitted ones, that help to place them.
        """
        stats, count = statistics_of(self.core.stats, new, sde), self._count(groups)
        if predictors is None or count == 1:
            summary = None if new is None else stats.core.summary
            shares = self.core.grouping.memberships(count, summary)
        else:
            found = fitted_predictors(self.core, self.core.grouping.grouped(count), predictors)
            warn(*found.notes)
            shares = found.memberships(stats, predictors)
        columns = pd.RangeIndex(1, count + 1, name="group")
        return pd.DataFrame(shares.copy(), pd.Index(stats.subjects, name="subject"), columns)

    def classification(
        self, *, groups: int | None = None, components: int | None = None
    ) -> pd.DataFrame:
        """How cleanly the subjects fall into the groups, each counted in its likeliest.

        A group's `size` counts those members, and its `share` is all subjects' mean probability of
        it, under any weights. `mean_probability` is that of its members alone, and `above_0.7` and
        `above_0.9` are the shares of them who are so sure. `odds_correct` is the odds of that mean
        over the odds of the sample's share (Nagin 2005). The relative `entropy`, from 0 to 1, is
        that of all groups together.
        """
        result, count = self._reported(groups, components)
        memberships, counts = result.grouping.memberships(count), subject_weights(result.stats)
        return labelled_for(classification_table(memberships, counts), result)

    def group_summary(
        self, *, groups: int | None = None, components: int | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each group's share and its median effects, with intervals.

        An effect named `log_x` is shown as `x`, and a start on the scale of the values. A curve
        has, in place of its shapes' weights, the median course at five times.
        """
        result, count = self._reported(groups, components)
        table = summary_table(result, count, tail_probabilities(level))
        if isinstance(result.grouping, Classes) and has_kind(result.warnings, "no standard errors"):
            table[["lower", "upper"]] = pd.NA  # They would have no width.
        return labelled_for(table, result)

    def trajectories(
        self,
        times: Any = None,
        *,
        groups: int | None = None,
        components: int | None = None,
        level: float = 0.95,
        draws: int = 2000,
        seed: int = 0,
        sde: SDE | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Each group's median path, and the band that holds its members' measurements.

        They are the courses of all who set out, whether or not an event ends them.
        They may pass a limit of measurement, as the true values do. For counts, ratings and yes or
        no, the band holds the members' means or probabilities.

        With no common clock, the paths set out at the subjects' median first time, or at
        `times[0]` if that is earlier. Under `adjust` they hold at the covariates' means, or at
        `covariates`: for each name one value, or one for each time. Any doses and inputs are those
        of a usual subject.
        """
        model = fitted_model(self.core.stats, sde)
        rng = arguments.generator(seed)
        size, (result, count) = arguments.whole("draws", draws), self._reported(groups, components)
        table = trajectory_table(
            rng, result, count, model, times, tail_probabilities(level), size, covariates
        )
        return labelled_for(table, result)

    def survival(
        self,
        times: Any = None,
        *,
        groups: int | None = None,
        components: int | None = None,
        level: float = 0.95,
        seed: int = 0,
        covariates: Mapping[str, Any] | None = None,
        sde: SDE | None = None,
    ) -> pd.DataFrame:
        """Each group's share that is still free of the event, and of any that competes with it.

        Members enter as the group's subjects did, so this is what a Kaplan–Meier curve of the group
        estimates. Times are on the paths' clock; but where each subject has a clock of its own, as
        with dates, they count from its first point. Under `adjust` it holds at the covariates'
        means, or at `covariates`.
        """
        return self._survival(times, groups, components, level, seed, covariates, sde, False)

    def incidence(
        self,
        times: Any = None,
        *,
        groups: int | None = None,
        components: int | None = None,
        level: float = 0.95,
        seed: int = 0,
        covariates: Mapping[str, Any] | None = None,
        sde: SDE | None = None,
    ) -> pd.DataFrame:
        """Each group's share whose follow-up has ended by each cause, with an interval.

        This is what Aalen and Johansen's curve of the group estimates. With `survival`, whose
        arguments it takes, the shares add up to 1.
        """
        return self._survival(times, groups, components, level, seed, covariates, sde, True)

    def _survival(
        self,
        times: Any,
        groups: int | None,
        components: int | None,
        level: float,
        seed: int,
        covariates: Mapping[str, Any] | None,
        sde: SDE | None,
        by_cause: bool,
    ) -> pd.DataFrame:
        model, rng = fitted_model(self.core.stats, sde), arguments.generator(seed)
        (result, count), probabilities = (
            self._reported(groups, components),
            tail_probabilities(level),
        )
        table = survival_table(
            rng, result, count, model, times, probabilities, covariates, by_cause
        )
        return labelled_for(table, result)

    def predictors(
        self,
        covariates: Any = None,
        *,
        groups: int | None = None,
        components: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The log odds of each group against group 1, for each covariate given the others.

        A number's are for one unit of it, and `np.exp` gives odds ratios. The groups stay as they
        are, and the intervals allow for the doubt about them and about who is in them.

        Args:
            covariates: as for `relate`; by default any that the fit was given as `predictors`. A
                category, named as in "sex=M", is compared with its covariate's first.
        """
        grouped, unit = self._compared(groups, components)
        if covariates is None and self.core.predictors:
            covariates = list(self.core.predictors)
        found = fitted_predictors(self.core, grouped, covariates)
        warn(*found.notes)
        return found.table(level).rename_axis([unit, "covariate"])

    def relate(
        self,
        covariates: Any = None,
        *,
        groups: int | None = None,
        components: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each covariate's mean, or each category's share, in each group.

        It allows for doubtful memberships, and leaves the groups as they are.

        Args:
            covariates: a frame indexed by subject, or names in `paths.covariates`; by default
                all of those. A category gets rows named as in "sex=Male".
            components: relate to this many components instead, as for overlapping subpopulations.
        """
        result, tail = self.core, tail_probabilities(level)[1]
        frame = aligned(result.stats, covariates)
        grouped, unit = self._compared(groups, components)
        if components is None and grouped.members.shape[-1] == 1 and result.components > 1:
            problem = "There is one separate group, so these are the whole sample's values."
            remedy = f"Pass components={result.components} to compare its overlapping components."
            warn(Note("one group", problem, remedy))
        return relation_table(grouped, result.stats, frame, tail, unit)
