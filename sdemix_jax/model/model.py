"""`Model`: a process, the law of its start, its outcomes, and the table of their parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..base.limits import Limits, joined_limits, limits_of_marker
from ..base.notes import Phrase
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from .constraints import Real, Spread
from .families.continuous import Normal
from .families.family import Family
from .outcomes.event import Event
from .outcomes.measured import Measured
from .outcomes.outcome import Outcome
from .parameters import (
    COEFFICIENT,
    DIFFUSION,
    EFFECT,
    EVENT,
    FAMILY,
    GAMMA,
    LOG_NOISE,
    LOG_SIGMA,
    NOISE,
    SIGMA,
    SPLINES,
    START,
    Name,
    Parameter,
    Parameters,
    Role,
    Values,
    effect,
)
from .processes.curve import Curve
from .processes.process import Process
from .scales import Scale
from .starts import (
    Equilibrium,
    GivenFirst,
    OnCourse,
    OwnStart,
    RandomStart,
    Start,
    origin_blur,
    origin_times,
)
from .terms import MULTIPLIES, Term

_FIRST_GAMMA = 0.75  # Between the powers of `cir` and `geometric`.


class Reference(NamedTuple):
    """The population around which likelihoods were approximated, kept for new subjects."""

    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]
    spread: Float[Array, "d d"]  # Of a subject's own estimate: the reach of any component.


class Explanation(NamedTuple):
    """How a model came to be chosen for its paths."""

    reason: str
    recipe: Phrase  # The call that makes its statistics, and the flags that do.
    models: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Model:
    """The table has the values. A part that holds some itself is kept in step with it."""

    process: Process
    start: Start
    outcomes: tuple[Outcome, ...]  # The values of each marker, and then any events.
    parameters: Parameters
    terms: tuple[Term, ...] = ()  # Of `adjust`.
    method: str = "euler"
    per_subject: bool = False  # Whether each subject has its own diffusion parameters.
    origin: float | None = None  # When every path begins. None is each subject's own first time.
    origin_given: bool = False  # Whether the user said so.
    day_zero: pd.Timestamp | None = None  # The date from which it counts, for dated paths.
    # The rest comes from the paths that it was estimated on.
    subjects: tuple[Any, ...] = ()  # Whom values by subject belong to.
    fallback: Values | None = None  # For new subjects too short for values of their own.
    reference: Reference | None = None
    learned_population: Parts | None = None  # Of a curve's effects, from which a search may begin.
    # Each marker's mean and variance of first values. A variance below 0 says that they are few.
    first_moments: Float[Array, "m 2"] | None = None
    substep: float | None = None  # The longest step that the sigma-point filter takes.
    explanation: Explanation | None = None

    @classmethod
    def of(cls, process: Process, per_subject: bool = False, **diffusion: Any) -> "Model":
        """With normal values and no noise. `sigma`, or any `gamma`, is open if it is None."""
        rows = [Parameter.of(SIGMA, diffusion["sigma"], 1.0, Spread()), Parameter(LOG_SIGMA)]
        if "gamma" in diffusion:
            rows.append(Parameter.of(GAMMA, diffusion["gamma"], _FIRST_GAMMA, Real()))
        table = Parameters().replacing(DIFFUSION, rows)
        outcomes = (Measured(0, Normal(), process.noises[0]),)
        model = cls(process, GivenFirst(), outcomes, table).with_process(process)
        return model.with_per_subject(per_subject)

    def with_parameters(self, table: Parameters) -> "Model":
        known = table.known()
        outcomes = tuple(outcome.at(known) for outcome in self.outcomes)
        return replace(self, parameters=table, process=self.process.at(known), outcomes=outcomes)

    def at(self, values: Values) -> "Model":
        return self.with_parameters(self.parameters.at(values))

    def fixed(self, values: Values) -> "Model":
        return self.with_parameters(self.parameters.fixed(values))

    def estimated(self, values: Values) -> "Model":
        """A σ of exactly 0 was no estimate but a choice of model, and has no error."""
        model = self.with_parameters(self.parameters.estimated(values))
        return model.fixed({SIGMA: 0.0}) if model.is_still else model

    def moved_like(self, fitted: "Model", change: Float[Array, " K"]) -> "Model":
        """With the ψ of `fitted` so changed. This is that model, or its like for other subjects."""
        return self.at(fitted.parameters.shared.values(change))

    def is_like(self, fitted: "Model") -> bool:
        """Whether it has the parts of that model, and the values that all its subjects share."""

        def essentials(model: Model) -> list[Any]:
            rows = (row for row in model.parameters if not row.is_by_subject)
            outcomes = model.with_limits(None).outcomes
            parts = [model.process.key, model.parameters.random, model.stationary, model.method]
            return [
                *parts,
                outcomes,
                model.terms,
                *((r.name, np.ravel(r.value).tolist()) for r in rows),
            ]

        return essentials(self) == essentials(fitted)

    def opened(self, *names: Name) -> "Model":
        """To be estimated, from their values as first guesses."""
        table = self.parameters.opened(*names)
        if self.per_subject and SIGMA in names:
            table = table.opened(SIGMA, role=Role.OWN)
        return replace(self, parameters=table)

    def with_per_subject(self, per_subject: bool) -> "Model":
        model = replace(self, per_subject=per_subject)
        return model.opened(*model.parameters.open)

    def with_process(self, process: Process) -> "Model":
        """With all its effects random, and any new markers measured as the first one was."""
        table, rows = self.parameters, process.parameters()
        for section in (EFFECT, SPLINES):
            table = table.replacing(section, (row for row in rows if row.name.section == section))
        noises = dict.fromkeys([*process.noises, LOG_NOISE])
        if list(noises) != [row.name for row in table.section(NOISE)]:
            noise, factor = table.section(NOISE) or (Parameter(LOG_NOISE, 0.0, Spread()),) * 2
            each = (replace(noise, name=name) for name in list(noises)[:-1])
            table = table.replacing(NOISE, [*each, replace(factor, constraint=Real())])
        before = self.measured * (process.markers // len(self.measured))
        measured = (replace(before[c], marker=c, noise=n) for c, n in enumerate(process.noises))
        outcomes = *measured, *self.events
        start = start_of(process, table, self.stationary)
        return replace(self, process=process, start=start, outcomes=outcomes, parameters=table)

    def with_family(self, family: Family) -> "Model":
        """One for all markers, which share its parameters."""
        return self.with_families([family] * self.process.markers, are_own=False)

    def with_families(self, families: Sequence[Family], are_own: bool) -> "Model":
        """If they `are_own`, no two markers share a parameter of theirs, or a noise."""
        model, apart = self, self.process.with_own_noises()
        if are_own and apart.noises != self.process.noises:
            model = self.with_process(apart)
        process = model.process.for_family(families[0])
        suffixes = [f"_{name}" * are_own for name in process.coordinates or [""]]
        measured = [
            replace(outcome, family=family.on_scale(process.logarithmic), suffix=suffix)
            for outcome, family, suffix in zip(model.measured, families, suffixes, strict=True)
        ]
        rows = {row.name: row for outcome in measured for row in outcome.parameters()}
        table = model.parameters.replacing(FAMILY, rows.values())
        return replace(model, outcomes=(*measured, *self.events), process=process, parameters=table)

    def with_limits(self, limits: Limits | None) -> "Model":
        measured = (replace(m, limits=limits_of_marker(limits, m.marker)) for m in self.measured)
        return replace(self, outcomes=(*measured, *self.events))

    def with_noise(self, noise: Any) -> "Model":
        """One sd, or one for each of `noises`. None leaves it to be estimated."""
        nothing = {m.noise: 0.0 for m in self.measured if not m.family.has_noise}
        if noise is None:
            return self.fixed(nothing).opened(*(n for n in self.noises if n not in nothing))
        sds = dict(zip(self.noises, np.broadcast_to(noise, len(self.noises)), strict=True))
        sds |= nothing
        return self if all(self.value(n) == sd for n, sd in sds.items()) else self.fixed(sds)

    def with_events(self, *events: Event) -> "Model":
        """The first is the event itself, and any others compete with it."""
        table = self.parameters.replacing(EVENT, (r for e in events for r in e.parameters()))
        return replace(self, outcomes=(*self.measured, *events), parameters=table)

    def without_event(self) -> "Model":
        """The model of the values alone."""
        if not self.events:
            return self
        model = self.keeping(term for term in self.terms if term.action != MULTIPLIES)
        table = model.parameters.replacing(EVENT, ())
        return replace(model, outcomes=self.measured, parameters=table)

    def given_effects(self) -> "Model":
        """Without what tells nothing more of a path once θ is known, as an event does if σ = 0."""
        return self.without_event() if self.is_still or self.joins_markers else self

    def with_terms(self, terms: Iterable[Term]) -> "Model":
        """Their coefficients are open."""
        terms = tuple(terms)
        rows = [Parameter.of(term.name, None, 0.0, Real()) for term in terms]
        return replace(self, terms=terms, parameters=self.parameters.replacing(COEFFICIENT, rows))

    def keeping(self, terms: Iterable[Term]) -> "Model":
        """With only those of its terms."""
        terms = tuple(terms)
        rows = [self.parameters[term.name] for term in terms]
        return replace(self, terms=terms, parameters=self.parameters.replacing(COEFFICIENT, rows))

    def unadjusted(self) -> "Model":
        """For subjects at the covariates' means."""
        return self.keeping(())

    def for_subjects(self, subjects: tuple[Any, ...]) -> "Model":
        """Values by subject carry over by name, or are open again if one is unknown."""
        model = replace(self, subjects=subjects)
        if not (own := self.by_subject):
            return model
        position = {name: i for i, name in enumerate(self.subjects)}
        if len(index := [position[name] for name in subjects if name in position]) < len(subjects):
            return model.at({name: np.median(each) for name, each in own.items()}).opened(*own)
        return model.at({name: each[index] for name, each in own.items()})

    def for_newcomers(self) -> "Model":
        """New subjects get values of their own, even under a known name."""
        fallback = {name: float(np.median(each)) for name, each in self.by_subject.items()}
        return replace(self, subjects=(), fallback=fallback or None)

    @property
    def by_subject(self) -> dict[Name, Float[Array, " n"]]:
        return {row.name: row.value for row in self.parameters if row.is_by_subject}

    def value(self, name: Name) -> Any:
        """None while it is open."""
        return None if (row := self.parameters[name]).is_open else row.value

    def values_at(self, theta: Float[Array, "*batch d"], index: Array) -> dict[Name, Any]:
        """The scalar parameters of the subjects at `index`, given their θ. The two broadcast."""
        p = {row.name: row.value for row in self.parameters if row.constraint.is_scalar}
        p |= {name: each.take(index, mode="wrap") for name, each in self.by_subject.items()}
        return p | dict(zip(self.parameters.random, np.moveaxis(theta, -1, 0), strict=True))

    def diffusion(self, n: int) -> tuple[Array, Array]:
        """σ (1 where it is random) and γ for each of n subjects."""
        values = self.parameters.values()
        return np.zeros(n) + values[SIGMA], np.zeros(n) + values.get(GAMMA, 0.0)

    @property
    def estimated_count(self) -> int:
        """Of the numbers that its paths gave, with the ratios between a curve's several σ."""
        has_ratios = self.process.courses and self.parameters[SIGMA].role is Role.SHARED
        return self.parameters.count + (self.process.markers - 1 if has_ratios else 0)

    @property
    def names(self) -> tuple[str, ...]:
        """Of θ: what differs between subjects."""
        return tuple(name.word for name in self.parameters.random)

    @property
    def extras(self) -> tuple[str, ...]:
        """The names in θ that are no effects: `log_sigma`, `log_noise`, `start` or coefficients."""
        return tuple(name.word for name in self.parameters.random if name.section != EFFECT)

    @property
    def is_plain(self) -> bool:
        """Whether θ is just the process's effects, as in the paper."""
        return self.parameters.random == tuple(map(effect, self.process.effects))

    @property
    def has_driftless_base(self) -> bool:
        """Whether λ is a ratio to the process with no drift, as in the paper."""
        has_base = self.process.has_sums and self.method != "filter" and self.is_plain
        return has_base and not (self.start.is_modelled or self.needs_sites or self.terms)

    @property
    def measured(self) -> tuple[Measured, ...]:
        return tuple(outcome for outcome in self.outcomes if isinstance(outcome, Measured))

    @property
    def events(self) -> tuple[Event, ...]:
        return tuple(outcome for outcome in self.outcomes if isinstance(outcome, Event))

    @property
    def event(self) -> Event | None:
        return next(iter(self.events), None)

    @property
    def joins_markers(self) -> bool:
        """Whether a hazard depends on the courses of several."""
        return any(len(event.associations) > 1 for event in self.events)

    @property
    def oversampling(self) -> int:
        return max(outcome.oversampling for outcome in self.outcomes)

    @property
    def families(self) -> list[Family]:
        return [outcome.family for outcome in self.measured]

    @property
    def has_own_families(self) -> bool:
        return bool(self.measured[0].suffix)

    @property
    def limits(self) -> Limits | None:
        return joined_limits([outcome.limits for outcome in self.measured])

    @cached_property
    def scales(self) -> list[Scale]:
        process = self.process
        is_summed = self.method == "euler" and process.has_sums and not process.is_linear
        return [Scale(m.family, m.limits, process, is_summed) for m in self.measured]

    @property
    def sigma(self) -> Any:
        """None while it is open, and where it is random."""
        return None if LOG_SIGMA in self.parameters.random else self.value(SIGMA)

    @property
    def noises(self) -> tuple[Name, ...]:
        return tuple(dict.fromkeys(self.process.noises))

    @property
    def noise(self) -> Any:
        """Its sd, or each marker's if they differ; None while it is open.

        Where it differs between subjects, it holds only the markers' ratios to the largest.
        """
        sds = [self.value(name) for name in self.noises]
        return None if None in sds else sds[0] if len(set(sds)) == 1 else np.array(sds)

    @property
    def common_noise(self) -> Any:
        """None while it is open, and where it is random."""
        return None if LOG_NOISE in self.parameters.random else self.noise

    @property
    def coefficients(self) -> Float[Array, " terms"]:
        return np.array([self.parameters[term.name].value for term in self.terms], float)

    @property
    def random_terms(self) -> tuple[Term, ...]:
        """Those whose coefficients are in θ. The table holds a rough typical value of each."""
        return tuple(term for term in self.terms if term.name in self.parameters.random)

    @property
    def shared_terms(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.name not in self.parameters.random)

    @property
    def covariates(self) -> list[str]:
        """Those that the terms need."""
        return list(dict.fromkeys(term.covariate for term in self.terms))

    @property
    def has_clock(self) -> bool:
        """Whether it matters how long after its origin a path is first seen."""
        return self.random_start or self.process.is_curve

    def clock_zeros(self, first_times: Float[Array, " n"]) -> Float[Array, " n"]:
        """From when each subject's curve counts its time. Other processes keep the paths' clock."""
        if not self.process.is_curve:
            return np.zeros(np.shape(first_times))
        return origin_times(self.origin, first_times)

    def start_times(self, first_times: Float[Array, " n"]) -> Float[Array, " n"]:
        """When each subject's start holds: at the origin, unless it was seen earlier still."""
        if self.origin is None or not self.start.is_modelled:
            return first_times
        return np.minimum(first_times, self.origin)

    @property
    def random_start(self) -> bool:
        return isinstance(self.start, RandomStart)

    @property
    def stationary(self) -> bool:
        return isinstance(self.start, Equilibrium)

    @property
    def is_still(self) -> bool:
        """Whether σ is 0."""
        return np.array_equal(self.value(SIGMA), 0)

    @property
    def is_at_rest(self) -> bool:
        """Whether nothing but doses and inputs ever moves its state."""
        return self.is_still and self.process.rests and not self.random_start

    @property
    def is_noisy(self) -> bool:
        """Whether a value may differ from its state."""
        return bool(np.any(self.noise)) or not all(family.has_noise for family in self.families)

    @property
    def has_family(self) -> bool:
        """Whether the values are anything but normal, uncensored and on the state's scale."""
        return self.values_need_sites or any(family.has_link for family in self.families)

    @property
    def values_need_sites(self) -> bool:
        return not all(outcome.is_gaussian for outcome in self.measured)

    @property
    def needs_sites(self) -> bool:
        return not all(outcome.is_gaussian for outcome in self.outcomes)

    @property
    def has_offsets(self) -> bool:
        """Whether covariates come between the state and the values."""
        return any(term.moves_state for term in self.terms)


def start_of(process: Process, table: Parameters, stationary: bool) -> Start:
    if stationary or table.section(START):
        return Equilibrium() if stationary else RandomStart()
    if not isinstance(process, Curve):
        return OwnStart() if process.has_own_start else GivenFirst()
    if not process.request.levels:
        return GivenFirst(alone=True)
    if not process.courses:
        return OnCourse()
    return OnCourse(None if process.request.reverts else origin_blur(process.courses.basis))


def curve_of(model: Model) -> Curve:
    """For the search for a curve."""
    assert isinstance(model.process, Curve)
    return model.process
