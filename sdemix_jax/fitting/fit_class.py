"""The questions that every fit answers, whichever method made it."""

import html
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.notes import warn
from ..base.wording import counted, listing, printable
from ..base.writing import replacing
from ..data.paths import Paths
from ..estimate.statistics import Statistics, model_and_paths
from ..inference.prior import Prior
from ..model.sde import SDE
from ..report.answer import answer
from ..report.findings import findings, shown_tables
from ..report.methods import methods_paragraph
from ..report.warning_order import warnings_and_notes
from ..results.covariates import stored_covariates
from ..results.new_subjects import statistics_of
from ..results.posterior import PosteriorResult
from ..results.shared_tables import NO_SHARED_ERRORS, coefficient_table, shared_table
from ..results.stored_result import by_classes, tail_probabilities
from ..results.strays import stray_table
from ..results.subjects import same_component
from ..saving import schema
from ..selection.explanation import model_in_words
from .forecast_questions import ForecastQuestions
from .group_questions import GroupQuestions

_MOST_PAIRED = 5000
_Fit = TypeVar("_Fit", bound="Fit")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(GroupQuestions, ForecastQuestions):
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
        if not model.process.has_code:
            raise ValueError(
                "This fit was saved with no checks, and a file does not hold your own SDE. Fit "
                "statistics(sde, fit.stats.paths) again."
            )
        raise ValueError(
            "Paths drawn from this fit leave the domain of the SDE, so it cannot be checked. Make "
            "the SDE with positive=True if it must stay above 0."
        )

    def methods(
        self, *, components: int | None = None, predictors: Sequence[str] | str | None = None
    ) -> str:
        """A paragraph for a paper: the data, clock, family, model, prior, convergence and versions.

        Give `components` if you report that many classes, and not the separate groups; and
        `predictors` if you report their odds ratios.
        """
        return methods_paragraph(by_classes(with_predictors(self, predictors), components).core)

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
        with its covariate's first. One that differs between subjects is an effect instead: see
        `group_summary` and `effects`.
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

    def stray_points(self) -> pd.DataFrame:
        """The values that lie far from what the rest of their paths suggest. None was left out.

        Gives each one's `value`, the `expected` one, and its `row` and `file` if it was read.
        """
        return stray_table(self.stats)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically. Both `load` and ArviZ open it."""
        schema.save(self.core, file)

    def report(
        self,
        file: str | os.PathLike[str],
        *,
        components: int | None = None,
        predictors: Sequence[str] | str | None = None,
    ) -> None:
        """Write one self-contained HTML page with the answer, warnings, figures and tables.

        Given `components`, it is by that many classes, which need not be separate groups. Given
        `predictors`, it has their odds ratios and a forest plot.
        """
        from ..report.page import page  # Matplotlib is slow to import.

        found = findings(with_predictors(self, predictors), classes=components)
        text = page(found, f"Groups among {counted(len(self.stats), 'subject')}")
        with replacing(file) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def _labelled_warnings(self) -> list[str]:
        warnings, notes = warnings_and_notes(self.core.all_warnings())
        return [*(f"Warning: {text}" for text in warnings), *(f"Note: {text}" for text in notes)]

    def __repr__(self) -> str:
        tables = [
            table.to_string(float_format="{:.4g}".format) for table in shown_tables(self.core)
        ]
        words = [
            "\n".join(lines) for lines in (answer(self.core), model_in_words(self.stats)) if lines
        ]
        return "\n\n".join([*words, self.core.headline(), *tables, *self._labelled_warnings()])

    def __str__(self) -> str:
        return printable(repr(self))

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


def with_predictors(fit: _Fit, names: Sequence[str] | str | None) -> _Fit:
    """One that also tells of those covariates' odds ratios. None leaves it as it is."""
    if names is None:
        return fit
    known = stored_covariates(fit.stats.paths, names)
    return replace(fit, core=fit.core.with_predictors(known.columns))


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
