"""The questions that every fit answers, whichever method made it."""

import html
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.notes import warn
from ..base.wording import counted, listing
from ..base.writing import replacing
from ..inference.prior import Prior
from ..paths.coordinates import column_of
from ..paths.paths import Paths
from ..results.answer import answer
from ..results.crossing_times import Crossing, crossing_table
from ..results.doubts import sorted_out
from ..results.findings import findings, shown_tables
from ..results.forecast_tables import Forecast, subjects_table, unseen_table
from ..results.group_reach import subjects_models
from ..results.methods import methods_paragraph
from ..results.new_subjects import fitted_model, statistics_of
from ..results.posterior import PosteriorResult
from ..results.risk import risk_question, risk_table, still_at_risk
from ..results.shared_tables import NO_SHARED_ERRORS, coefficient_table, shared_table
from ..results.stored_result import by_classes, tail_probabilities
from ..results.strays import stray_table
from ..results.subjects import same_component
from ..results.survival import require_hazard
from ..results.time_grids import as_horizon, time_grids, usual_span
from ..saving import schema
from ..sde.sde import SDE
from ..selection.explanation import model_in_words
from ..summaries.statistics import Statistics, model_and_paths
from .group_questions import GroupQuestions

_MOST_PAIRED = 5000


@dataclass(frozen=True, eq=False, repr=False)
class Fit(GroupQuestions):
    """A fitted mixture.

    Components are numbered from 1, by the mean of their first effect. Where a method takes
    `components`, that is the M to report on; by default the fitted or most probable one.
    """

    @property
    def method(self) -> str:
        """One of 'mle', 'nuts' and 'ttmcmc'."""
        return self.core.method

    @property
    def stats(self) -> Statistics:
        """The statistics that were fitted."""
        return self.core.stats

    @property
    def seed(self) -> int:
        """The seed that was used."""
        return self.core.seed

    @property
    def warnings(self) -> list[str]:
        """All that was warned of, from reading the data to fitting; and any misfit."""
        if (adequacy := self.core.adequacy) is not None:
            self.core.warnings.extend(adequacy.notes_beside(self.core.warnings))
        return self.core.warnings

    @property
    def adequate(self) -> bool | None:
        """Whether the model passes all of `adequacy`. If not, the groups are provisional.

        None if it cannot be checked, as without paths.
        """
        return self.core.adequate

    def adequacy(self) -> pd.DataFrame:
        """The data against replicates from the fit: a row for each check that they allow.

        A check has `passed` unless its `p_value` is below 0.005 and the misfit's `size` is above
        its `limit`, both `where` it is worst. It then has a `finding` and a `remedy`. The first
        that fails is the likeliest cause.
        """
        model, paths = model_and_paths(self.stats)
        if self.core.adequacy is not None:
            return self.core.adequacy.table()
        if paths.core.ends_only:
            raise ValueError("This fit holds no whole paths to check. Fit Paths in memory.")
        if model.equation.code is None:
            raise ValueError(
                "This fit was saved with no checks, and a file does not hold your own SDE. Fit "
                "statistics(sde, fit.stats.paths) again."
            )
        raise ValueError(
            "Paths drawn from this fit leave the domain of the SDE, so it cannot be checked. Make "
            "the SDE with positive=True if it must stay above 0."
        )

    def methods(self, *, components: int | None = None) -> str:
        """A paragraph for a paper: the data, clock, family, model, prior, convergence and versions.

        Give `components` if you report that many classes, and not the separate groups.
        """
        return methods_paragraph(by_classes(self, components).core)

    @property
    def models(self) -> pd.DataFrame | None:
        """The models that were tried, as in `choose_model`'s table; None if you gave the model."""
        explanation = self.stats.sde and self.stats.sde.core.explanation
        return explanation.models.copy() if explanation else None

    @property
    def components(self) -> int:
        """M: the one that was fitted, or the most probable."""
        return self.core.components

    @property
    def component_probabilities(self) -> pd.Series:
        """P(M). A fit at a fixed M assumes that M, and so gives it probability 1."""
        return self.core.component_probabilities

    def summary(self, components: int | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each component's weight, means, standard deviations and correlations.

        Gives the posterior median and central interval, after relabelling. `std_error` is half
        the central 68% interval: under a vague prior, one stray draw would swamp the sd.
        """
        m = self.core.chosen(components)
        warn(*self.core.overlap(m))
        return self.core.summary(m, level)

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """What each covariate of `adjust` adds to its target, on the model's scale.

        A number's coefficient is for one unit of it. A category, named as in "sex=M", is compared
        with its covariate's first.
        """
        return self._of_shared(coefficient_table, level)

    def shared_summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """What was estimated for all subjects alike: σ, the noise, shared effects, the family's
        parameters, and a hazard's `association`. Every other interval allows for their errors."""
        return self._of_shared(shared_table, level)

    def _of_shared(self, make: Callable[..., pd.DataFrame], level: float) -> pd.DataFrame:
        table = make(self.core, model_and_paths(self.stats)[0], level)
        warn(*[NO_SHARED_ERRORS] * bool(table["std_error"].isna().any()))
        return table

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
        stats, m = statistics_of(self.stats, new, sde), self.core.chosen(components)
        warn(*self.core.overlap(m))
        shares = self.core.memberships(m, None if new is None else stats.core.summary)
        columns = pd.RangeIndex(1, m + 1, name="component")
        return pd.DataFrame(shares.copy(), pd.Index(stats.subjects, name="subject"), columns)

    def same_component(self, subjects: Sequence[Any] | None = None) -> pd.DataFrame:
        """The probability that two subjects belong to one component, averaged over M."""
        index = self.core.positions(subjects)
        if len(index) > _MOST_PAIRED:
            raise ValueError(
                f"A table of {len(index):,} × {len(index):,} subjects is too large. "
                f"Choose at most {_MOST_PAIRED:,} with subjects=."
            )
        names = pd.Index([self.stats.subjects[i] for i in index], name="subject")
        draws = self.core.draws.enough_for(self.core.size)
        return pd.DataFrame(
            same_component(draws, self.stats.core.summary.take(index)), names, names
        )

    def effects(
        self, new: Statistics | Paths | None = None, *, level: float = 0.95, sde: SDE | None = None
    ) -> pd.DataFrame:
        """Each subject's φ: its posterior median and interval, averaged over M.

        `raw` is V⁻¹U, from the subject's own path alone; it is <NA> if that path is too short.
        Under `adjust` it is what remains once the subject's covariates are allowed for.
        """
        return self.core.effects(statistics_of(self.stats, new, sde), level)

    def density(
        self, at: Any = None, *, effects: str | Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The population density of φ with a pointwise band, averaged over M.

        Args:
            at: points, (G,) or (G, e). By default a grid over one or two effects.
            effects: the e effects whose joint density is wanted; by default all that vary.
        """
        names, varying = self.stats.names, self.core.varying()
        wanted = varying if effects is None else arguments.one_or_several(effects)
        if not wanted or not set(wanted) <= set(varying):
            raise ValueError(
                "`effects` must be among those that vary in this fit: "
                f"{listing(varying) or 'none'}."
            )
        chosen = [names.index(name) for name in wanted]
        if at is None:
            if len(chosen) > 2:
                raise ValueError(
                    f"Choose one or two of {listing(varying, 20)} with effects=, or give at=."
                )
            axes = [
                np.linspace(a, b, 200 if len(chosen) == 1 else 60)
                for a, b in self.core.range[chosen]
            ]
            at = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(chosen))
        points = np.atleast_1d(arguments.finite("at", at))
        points = points[:, None] if len(chosen) == points.ndim == 1 else np.atleast_2d(points)
        if points.shape[1:] != (len(chosen),):
            raise ValueError(
                f"`at` has shape {points.shape}. Give one column for each of {listing(wanted)}."
            )
        values = self.core.widened(self.core.draws.enough_for(len(points))).density(points, chosen)
        band = np.quantile(values, tail_probabilities(level)[1:], axis=0)
        index = pd.DataFrame(points, columns=wanted).set_index(wanted).index
        return pd.DataFrame({"estimate": values.mean(0), "lower": band[0], "upper": band[1]}, index)

    def predict(
        self,
        subjects: Any = None,
        times: Any = None,
        *,
        horizon: float | None = None,
        x0: Any = None,
        t0: float | None = None,
        replicate: bool = False,
        paths: bool = False,
        level: float = 0.95,
        draws: int = 2000,
        seed: int = 0,
        sde: SDE | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Forecast observed subjects from their last points: a median and a band for each time.

        For counts, ratings and yes or no, `estimate` is the mean, and the band's ends are possible
        values. A curve warns where it goes beyond the times from which it was learned. With events,
        each time's band is that of a subject who is still there, given how its follow-up ended.

        Args:
            subjects: one name or several; all by default. Or `Paths` of other subjects.
            times: on the clock of the paths.
            horizon: instead of `times`, how far to go, in 20 steps. By default a quarter of a
                typical path's length.
            x0, t0: predict an unseen subject that has the value x0 at time t0. By default t0 is
                the earliest time in the data. If the start is modelled, x0 also says who it may be.
            replicate: rerun each subject from its first point with new effects from the
                population: the paper's posterior predictive check.
            paths: return the `draws` simulated paths as columns, and not their band.
            sde: only for a loaded fit whose SDE was user-written.
            covariates: their values from now on: for each name one, or one for each time. Any
                other keeps each subject's last value, or for an unseen subject its mean. One that
                shifts "slope" is multiplied by all the time since the origin, as in the fit.
        """
        stats, index = self._asked_about(subjects, sde)
        if t0 is not None and x0 is None:
            raise ValueError("`t0` is when a new subject starts. Give its value `x0` as well.")
        if x0 is not None and (subjects is not None or replicate):
            raise ValueError("`x0` starts a new subject. Leave out `subjects` and `replicate`.")
        if covariates is not None and replicate:
            raise ValueError(
                "A replicate has its subject's own covariates. Leave out `covariates`."
            )
        model, observed = fitted_model(stats, sde), model_and_paths(stats)[1]
        rng, probabilities = arguments.generator(seed), tail_probabilities(level)
        question = Forecast(
            time_grids(observed, index if x0 is None else None, times, horizon, replicate, t0),
            covariates,
            None if paths else probabilities,
            arguments.whole("draws", draws),
            replicate,
        )
        if x0 is not None:
            return unseen_table(rng, self.core, model, x0, question)
        return subjects_table(rng, self.core, stats, model, index, question)

    def time_to(
        self,
        threshold: float,
        subjects: Any = None,
        *,
        horizon: float | None = None,
        level: float = 0.95,
        direction: str | None = None,
        coordinate: str | None = None,
        draws: int | None = None,
        seed: int = 0,
        sde: SDE | None = None,
    ) -> pd.DataFrame:
        """Each subject's chance of reaching a threshold within the horizon, and the time of it.

        Times are on the paths' clock, and <NA> where they lie beyond the horizon. If a recorded
        value has reached the threshold already, the probability is 1 and the interval is the step
        in which that happened. Otherwise it is the process that must reach it, with no noise and
        whether or not an event comes first.
        For counts, ratings and yes or no, the threshold is always on their mean or probability.

        Args:
            subjects: one name or several; all by default. Or `Paths` of other subjects.
            horizon: counted from each subject's last point. By default a typical path's length.
            direction: "up" or "down". By default, from the side of each subject's first value, or
                for such a mean from the side on which it last was.
            coordinate: which one must reach the threshold, if the state is a vector.
            draws: simulated paths for each subject; by default 4,000, and fewer for many subjects.
        """
        stats, index = self._asked_about(subjects, sde)
        model, paths = fitted_model(stats, sde), model_and_paths(stats)[1]
        usual = 4_000_000 // len(index)
        question = Crossing(
            arguments.number("threshold", threshold, above=model.lower_bound),
            usual_span(model_and_paths(self.stats)[1])
            if horizon is None
            else as_horizon(paths, horizon),
            direction,
            tail_probabilities(level),
            arguments.whole("draws", np.clip(usual, 100, 4000) if draws is None else draws),
            column_of(paths, coordinate),
        )
        rng, parts = arguments.generator(seed), subjects_models(self.core, stats, index, model)
        tables = [
            crossing_table(rng, self.core, stats, own, index[rows], question) for own, rows in parts
        ]
        return pd.concat(tables).iloc[np.argsort(np.concatenate([rows for _, rows in parts]))]

    def risk(
        self,
        subjects: Any = None,
        *,
        horizon: float,
        level: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
        covariates: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The chance of the event within the horizon, for subjects who have not had it.

        The interval holds the chance that a subject would be given if its true course were known.

        Args:
            subjects: one name or several; by default all who are still at risk. Or `Paths` of
                other subjects, who are taken to be free of the event at their last points unless
                they were read with `event`.
            horizon: counted from the end of each subject's follow-up.
            draws: simulated paths for each subject; by default 4,000, and fewer for many subjects.
            covariates: for each name, its one value from the last point on.
        """
        require_hazard(model_and_paths(self.stats)[0])
        stats, index = self._asked_about(subjects, None)
        model, paths = model_and_paths(stats)
        require_hazard(model)
        index = still_at_risk(paths, index, subjects is not None)
        usual = np.clip(1_000_000 // len(index), 300, 4000)
        question = risk_question(
            paths,
            index,
            as_horizon(paths, horizon),
            covariates,
            tail_probabilities(level),
            arguments.whole("draws", usual if draws is None else draws),
        )
        return risk_table(arguments.generator(seed), self.core, stats, model, index, question)

    def stray_points(self) -> pd.DataFrame:
        """The values that lie far from what the rest of their paths suggest. None was left out.

        Gives each one's `value`, the `expected` one, and its `row` and `file` if it was read.
        """
        return stray_table(self.stats)

    def _asked_about(self, subjects: Any, sde: SDE | None) -> tuple[Statistics, np.ndarray]:
        """Some of the fit's own subjects, or all of new ones; and their positions."""
        if not isinstance(subjects, Paths | Statistics):
            return self.stats, self.core.positions(subjects)
        stats = statistics_of(self.stats, subjects, sde)
        return stats, np.arange(len(stats))

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically. Both `load` and ArviZ open it."""
        schema.save(self.core, file)

    def report(self, file: str | os.PathLike[str], *, components: int | None = None) -> None:
        """Write one self-contained HTML page with the answer, warnings, figures and tables.

        Given `components`, it is by that many classes, which need not be separate groups.
        """
        from ..plots.report import page  # Matplotlib is slow to import.

        found = findings(self, classes=components)
        text = page(found, f"Groups among {counted(len(self.stats), 'subject')}")
        with replacing(file) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def _labelled_warnings(self) -> list[str]:
        doubts, notes = sorted_out(self.core.all_warnings())
        return [*(f"Warning: {text}" for text in doubts), *(f"Note: {text}" for text in notes)]

    def __repr__(self) -> str:
        tables = [
            table.to_string(float_format="{:.4g}".format) for table in shown_tables(self.core)
        ]
        words = [
            "\n".join(lines) for lines in (answer(self.core), model_in_words(self.stats)) if lines
        ]
        return "\n\n".join([*words, self.core.headline(), *tables, *self._labelled_warnings()])

    def _repr_html_(self) -> str:
        tables = [
            table.to_html(float_format="{:.4g}".format, border=0)
            for table in shown_tables(self.core)
        ]
        notes = [f"<p>{html.escape(text)}</p>" for text in self._labelled_warnings()]
        # The classes stop notebooks from typesetting a name such as $a_b$.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        first, *rest = map(
            html.escape, [*answer(self.core), *model_in_words(self.stats), self.core.headline()]
        )
        lead = f"<p><b>{first}</b></p><p>{'<br>'.join(rest)}</p>"
        return "".join([opening, lead, *tables, *notes, "</div>"])


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorFit(Fit):
    """A fit by MCMC."""

    core: PosteriorResult

    @property
    def prior(self) -> Prior:
        """The prior that was used, in the units of the effects."""
        return self.core.prior

    @property
    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's R-hat and effective sample size for each quantity that was monitored."""
        return self.core.diagnostics_table()
