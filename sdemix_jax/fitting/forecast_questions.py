"""The questions about what comes next, which every fit answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base import arguments
from ..data.coordinates import column_of
from ..data.paths import Paths, last_times_of
from ..estimate.statistics import Statistics, model_and_paths
from ..model.dosing import takes_doses
from ..model.joint_model import required_event
from ..model.sde import SDE
from ..results.crossing_times import Crossing, crossing_table
from ..results.forecast_tables import Forecast, subjects_table, unseen_table
from ..results.group_reach import subjects_models
from ..results.new_subjects import fitted_model, statistics_of
from ..results.planned_doses import planned_regimens
from ..results.risk import place_of_cause, risk_question, risk_table, still_at_risk
from ..results.states import state_table
from ..results.stored_result import Result, tail_probabilities
from ..results.survival import require_no_competition
from ..results.time_grids import as_horizon, time_grids, usual_span


@dataclass(frozen=True, eq=False, repr=False)
class ForecastQuestions:
    core: Result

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
        doses: Any = None,
    ) -> pd.DataFrame:
        """Forecast observed subjects from their last points: a median and a band for each time.

        For counts, shares, ratings and yes or no, `estimate` is the mean, and the band's ends are
        possible values. A curve warns where it goes beyond the times from which it was learned.
        With events, each time's band is that of a subject who is still there, given how its
        follow-up ended.

        Args:
            subjects: one name or several; all by default. Or `Paths` of other subjects.
            times: on the clock of the paths.
            horizon: instead of `times`, how far to go, in 20 steps, or with doses 120. By default a
                quarter of a typical path's length.
            x0, t0: predict an unseen subject that has the value x0 at time t0. By default t0 is
                the earliest time in the data. If the start is modelled, x0 also says who it may be.
            replicate: rerun each subject from its first point with new effects from the
                population: the paper's posterior predictive check.
            paths: return the `draws` simulated paths as columns, and not their band.
            sde: only for a loaded fit whose SDE was user-written.
            covariates: their values from now on: for each name one, or one for each time. Any
                other keeps each subject's last value, or for an unseen subject its mean. One that
                shifts "slope" is multiplied by all the time since the origin, as in the fit.
                "exposure" is by default 1, and "trials" each subject's last number.
            doses: a frame of those to come, with `time` and `amount`, and any of `subject`,
                `duration`, `compartment` and `steady_interval`. They replace the recorded ones from
                their first time on, and the default horizon reaches beyond the last. With x0=0 they
                are an unseen subject's, who otherwise gets the usual regimen. A `steady_interval`
                stands for earlier doses only, so list the later ones.
        """
        stats, index = self._asked_about(subjects, sde)
        if t0 is not None and x0 is None:
            raise ValueError("`t0` is when a new subject starts. Give its value `x0` as well.")
        if x0 is not None and (subjects is not None or replicate):
            raise ValueError("`x0` starts a new subject. Leave out `subjects` and `replicate`.")
        if replicate and not (covariates is None and doses is None):
            raise ValueError(
                "A replicate has its subject's own covariates and doses. Leave out `covariates` "
                "and `doses`."
            )
        model, observed = fitted_model(stats, sde), model_and_paths(stats)[1]
        rng, probabilities = arguments.generator(seed), tail_probabilities(level)
        if t0 is not None and doses is None and takes_doses(model.process, observed):
            raise ValueError("The usual doses keep their own times. With `t0`, give `doses` too.")
        regimens = None
        if doses is not None:
            regimens, planned = planned_regimens(
                model, observed, index if x0 is None else None, doses
            )
            if x0 is not None and len(planned) and t0 is None:
                t0 = planned.min()
            if times is None and horizon is None and len(planned):
                begun = last_times_of(observed)[index].min() if x0 is None else planned.min()
                horizon = (
                    planned.max() - begun + usual_span(model_and_paths(self.core.stats)[1]) / 4
                )
        question = Forecast(
            time_grids(observed, index if x0 is None else None, times, horizon, replicate, t0),
            covariates,
            None if paths else probabilities,
            arguments.whole("draws", draws),
            replicate,
            regimens=regimens,
        )
        if x0 is not None:
            return unseen_table(rng, self.core, model, x0, question)
        return subjects_table(rng, self.core, stats, model, index, question)

    def states(
        self,
        subjects: Any = None,
        times: Any = None,
        *,
        level: float = 0.95,
        seed: int = 0,
        sde: SDE | None = None,
    ) -> pd.DataFrame:
        """Where each coordinate of the state truly was, hidden ones too, given the whole path.

        Gives a median and a band for each subject, time and `state`. A marker is on the scale of
        its values, without their noise.

        Args:
            subjects: one name or several; all by default. Or `Paths` of other subjects.
            times: by default each subject's own.
        """
        stats, index = self._asked_about(subjects, sde)
        model, rng = fitted_model(stats, sde), arguments.generator(seed)
        return state_table(rng, self.core, stats, model, index, times, tail_probabilities(level))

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
        usual, column = 4_000_000 // len(index), column_of(paths, coordinate)
        question = Crossing(
            arguments.number("threshold", threshold, above=model.scales[column or 0].lower_bound),
            usual_span(model_and_paths(self.core.stats)[1])
            if horizon is None
            else as_horizon(paths, horizon),
            direction,
            tail_probabilities(level),
            arguments.whole("draws", np.clip(usual, 100, 4000) if draws is None else draws),
            column,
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
        cause: Any = None,
        level: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
        covariates: Mapping[str, Any] | None = None,
        sde: SDE | None = None,
    ) -> pd.DataFrame:
        """The chance of the event within the horizon, for subjects who have not had it.

        It allows for any competing end that may come first. The interval holds the chance that a
        subject would be given if its true course were known.

        Args:
            subjects: one name or several; by default all who are still at risk. Or `Paths` of
                other subjects, who are taken to be free of the event at their last points unless
                they were read with `event`.
            horizon: counted from the end of each subject's follow-up.
            cause: the status of a competing end, for the chance of that.
            draws: simulated paths for each subject; by default 4,000, and fewer for many subjects.
            covariates: for each name, its one value from the last point on.
        """
        fitted, seen = model_and_paths(self.core.stats)
        required_event(fitted)
        require_no_competition(seen)
        stats, index = self._asked_about(subjects, sde)
        model, paths = fitted_model(stats, sde), model_and_paths(stats)[1]
        required_event(model)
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
        rng, place = arguments.generator(seed), place_of_cause(model, cause)
        return risk_table(rng, self.core, stats, model, index, question, place)

    def _asked_about(self, subjects: Any, sde: SDE | None) -> tuple[Statistics, np.ndarray]:
        """Some of the fit's own subjects, or all of new ones; and their positions."""
        if not isinstance(subjects, Paths | Statistics):
            return self.core.stats, self.core.positions(subjects)
        stats = statistics_of(self.core.stats, subjects, sde)
        return stats, np.arange(len(stats))
