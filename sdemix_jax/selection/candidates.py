"""The models among which `choose_model` searches."""

from dataclasses import dataclass, replace
from enum import IntEnum, auto
from functools import cache, cached_property
from itertools import starmap
from typing import Any

import numpy as np

from ..base.limits import NO_LIMITS, Limits, as_given_limits, spelled_limits
from ..base.notes import Phrase, option, typed_flag
from ..model import sdes
from ..model.adjustment import spelled_adjustment
from ..model.catalogue import COMPARTMENTS, SYSTEMS
from ..model.families.family import FAMILIES, Family
from ..model.origins import FIRST
from ..model.processes.process import Process
from ..model.processes.timing import spelled_timing
from ..model.sde import SDE, as_sde
from ..model.terms import SLOPE, VALUE

NORMAL, LOGNORMAL = "normal", "lognormal"
Adjustment = tuple[tuple[str, tuple[str, ...]], ...]  # The items of `adjust`.
OwnFamilies = tuple[tuple[str, str], ...]  # Those of `family`, for every marker.


@cache
def _as_made(name: str) -> SDE:
    return getattr(sdes, name)()


@cache
def ready_made(name: str) -> SDE:
    return as_sde(_as_made(name).core.with_per_subject(False))


class Drift(IntEnum):
    """Kinds of SDE, in the order of the search. The first three have exact transitions."""

    CONSTANT = auto()
    POSITIVE_RATE = auto()
    SIGNED_RATE = auto()
    LINEAR_IN_EFFECTS = auto()
    NONLINEAR = auto()
    LEARNED = auto()  # A curve, which has a search of its own.
    SYSTEM = auto()  # Of several coordinates, with moves of its own.


@cache
def drift_of(name: str) -> Drift:
    return Drift.SYSTEM if name in SYSTEMS else _drift_of(ready_made(name).core.process)


def _drift_of(process: Process) -> Drift:
    if process.is_curve:
        return Drift.LEARNED
    if not process.is_linear:
        return Drift.LINEAR_IN_EFFECTS if process.has_sums else Drift.NONLINEAR
    if not process.may_revert:
        return Drift.CONSTANT
    return Drift.SIGNED_RATE if process.has_sums else Drift.POSITIVE_RATE


def spelled_families(families: dict[str, str]) -> Phrase:
    flags = (typed_flag("family", f"{marker}={name}") for marker, name in families.items())
    return Phrase(f"family={families!r}", " ".join(flags))


@dataclass(frozen=True)
class Candidate:
    name: str
    method: str
    noise: float | str
    start: str  # "given", "random", "stationary", or the process's "own"
    course: bool = True  # Whether these differ: where paths are heading, how fast, and σ.
    rate: bool = False
    sigma: bool = False
    typical: float = 1.0  # The value at which a known noise is turned into one of logarithms.
    origin: float | str | None = None  # As `statistics` takes it.
    log: bool = False  # These four are a curve's.
    period: float | None = None
    timing: tuple[str, ...] = ()  # The names of its effects.
    by_timing: bool = True
    family: str = NORMAL
    own_families: OwnFamilies = ()  # In its place, if the markers differ in kind.
    limits: Limits | None = None
    scatter: bool = False  # Whether the noise differs.
    still: bool = False  # Whether σ is 0. A curve settles that itself.
    adjust: Adjustment = ()
    responses: tuple[str, ...] = ()  # The covariates whose coefficients differ.
    joint: bool = True  # As `statistics` takes it. No score depends on it.
    own_sde: SDE | None = None  # One that is not ready-made. Only a move of its own leads to it.
    differ: tuple[str, ...] = ()  # A system's effects that do.
    number: int = 1  # These two are of compartments.
    oral: bool = False

    @property
    def has_family(self) -> bool:
        return self.family != NORMAL or self.limits is not None or bool(self.own_families)

    @property
    def families(self) -> list[type[Family]]:
        return [FAMILIES[name] for _, name in self.own_families or [("", self.family)]]

    @property
    def has_noise(self) -> bool:
        """Whether its families can have any."""
        return any(family.has_noise for family in self.families)

    @property
    def drift(self) -> Drift:
        return drift_of(self.name) if self.own_sde is None else _drift_of(self.own_sde.core.process)

    @property
    def is_curve(self) -> bool:
        return self.drift is Drift.LEARNED

    @property
    def is_system(self) -> bool:
        return self.drift is Drift.SYSTEM

    @property
    def is_logarithmic(self) -> bool:
        return self.sde.positive or self.family == LOGNORMAL

    @property
    def has_common_clock(self) -> bool:
        return self.is_curve if self.origin is None else self.origin != FIRST

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of its SDE that are not at their defaults."""
        given: dict[str, tuple[Any, Any]] = {
            "per_subject": (False, (self.own_sde or _as_made(self.name)).per_subject),
            "sigma": (0 if self.still else None, None),
            "period": (self.period, None),
            "log": (self.log, False),
            "levels": (self.start != "given" or not self.is_curve, True),
            "timing": (spelled_timing(self.timing), None),
            "by_timing": (self.by_timing or not self.timing, True),
        }
        if self.name == COMPARTMENTS:
            given |= {"sigma": (given["sigma"][0], 0), "number": (self.number, 1)}
            given |= {"oral": (self.oral, False)}
        return {name: value for name, (value, usual) in given.items() if value != usual}

    @property
    def rate_effect(self) -> str | None:
        return self.sde.core.process.rate_effect

    @cached_property
    def sde(self) -> SDE:
        if self.own_sde is not None:
            return self.own_sde
        is_usual = not (self.is_curve or self.still or self.is_system)
        return ready_made(self.name) if is_usual else getattr(sdes, self.name)(**self.settings)

    @property
    def own_noise(self) -> float | str:
        """As `statistics` takes it."""
        is_relative = self.sde.positive and self.noise and not isinstance(self.noise, str)
        return float(f"{float(self.noise) / self.typical:.6g}") if is_relative else self.noise

    @property
    def random(self) -> list[str]:
        """The start comes first, so that groups are numbered by level where there is one."""
        differs = {self.rate_effect: self.rate}
        effects = [name for name in self.sde.names if differs.get(name, self.course)]
        return (
            ["start"] * (self.start == "random" and not self.is_curve)
            + (list(self.differ) if self.is_system else effects)
            + ["sigma"] * self.sigma
            + ["noise"] * self.scatter
            + list(self.responses)
        )

    @property
    def nonlinear(self) -> int:
        """How many of the things that differ need quadrature. A system counts as one."""
        if self.is_system:
            return 1
        filtered = self.rate + self.course + len(self.responses)
        effects = {"euler": 0, "exact": self.rate, "filter": filtered}
        return effects[self.method] + self.sigma + self.scatter

    def options(self) -> dict[str, Any]:
        """The arguments of `statistics` that are not at their defaults."""
        usual: dict[str, Any] = {"method": None, "random": list(self.sde.names)}
        usual |= {"stationary": False, "origin": None, "family": NORMAL, "limits": NO_LIMITS}
        usual |= {"joint": True, "noise": 0.0 if self.method == "euler" else None}
        if self.is_curve or self.has_family or self.scatter or self.start == "own":
            usual |= {"method": "exact", "noise": "estimate"}
        if not self.has_noise:
            usual |= {"noise": 0.0}
        if any(family.link for family in self.families) and not (
            self.is_curve or self.start == "own"
        ):
            usual |= {"random": None}  # Its default includes the start.
        limits = self.limits or NO_LIMITS
        if np.ndim(limits[0]):
            limits = as_given_limits(limits, [marker for marker, _ in self.own_families])
        given = {
            "method": self.method,
            "noise": self.own_noise,
            "random": self.random,
            "stationary": self.start == "stationary",
            "origin": self.origin,
            "family": dict(self.own_families) or self.family,
            "limits": limits,
            "joint": self.joint,
        }
        adjust = {"adjust": dict(self.adjust)} if self.adjust else {}
        return {name: value for name, value in given.items() if value != usual[name]} | adjust

    def spelled(self) -> Phrase:
        """The call that makes its statistics, and the flags that do."""
        options, flags = self.options(), [f"--sde {self.name}"]
        spellers: dict[str, Any] = {"limits": spelled_limits, "adjust": spelled_adjustment}
        spellers |= {"family": spelled_families} if self.own_families else {}
        others = [spell(options.pop(name)) for name, spell in spellers.items() if name in options]
        for name, value in (self.settings | options).items():
            plain = ",".join(value) if isinstance(value, list) else value
            plain = "estimate" if value is None else plain
            flag = option(name, value).shell if isinstance(value, bool) else typed_flag(name, plain)
            flags.append(f"--{value}" if name == "method" else flag)
        made = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        given = "".join(f", {each}" for each in [*starmap(option, options.items()), *others])
        flags += [each.shell for each in others]
        return Phrase(f"sm.statistics(sm.sdes.{self.name}({made}), paths{given})", " ".join(flags))

    def __str__(self) -> str:
        """Short enough for a line of progress."""
        notes = [*self.random, *["log"] * self.log, *[self.family] * (self.family != NORMAL)]
        notes += ["wandering"] * (self.name == COMPARTMENTS and not self.still)
        count = f"{self.number} " * (self.name == COMPARTMENTS)
        return f"{count}{self.name} ({', '.join(notes)})"

    def under(self, name: str) -> "Candidate":
        """The nearest model with another SDE."""
        process = ready_made(name).core.process
        method = process.method_for_any_steps
        settles = self.start != "stationary" or process.reverts
        return replace(
            self,
            name=name,
            own_sde=None,
            method=self.method if self.method == "euler" else method,
            start=self.start if settles else "random",
            course=self.course or (self.rate and len(process.effects) == 1),
            rate=self.rate and len(process.effects) > 1,
        )


@dataclass(frozen=True)
class Space:
    """What the user and the data allow."""

    names: tuple[str, ...]
    noises: tuple[float | str, ...]  # The first is where the search begins.
    starts: tuple[str, ...]  # Likewise.
    sigmas: tuple[bool, ...]  # Whether σ differs; likewise.
    course: bool  # Whether the drift may.
    sums: bool = True  # Whether the Euler sums will do.
    typical: float = 1.0  # As for a candidate.
    barred: tuple[Candidate, ...] = ()
    most_nonlinear: int = 2  # With three, a subject can take a hundred factors, and a fit minutes.
    origins: tuple[float | str | None, ...] = (None,)  # Of an SDE with a random start.
    curve_origins: tuple[float | str | None, ...] = (None,)
    curve_scales: tuple[bool, ...] = ()  # Whether that of logarithms.
    families: tuple[str, ...] = (NORMAL,)  # The first is where the search begins.
    own_families: OwnFamilies = ()
    limits: Limits | None = None
    scatters: bool = True  # Whether the noise may differ in place of σ.
    adjust: Adjustment = ()
    joint: bool = True
    has_events: bool = False  # That are modelled.
    by_timing: bool = True  # Whether groups may differ in it alone.

    def under(self, family: str) -> "Space":
        """With that family first."""
        return replace(self, families=tuple(dict.fromkeys([family, *self.families])))

    def _allows_family(self, model: Candidate) -> bool:
        """Every node of a quadrature takes its own pseudo-observations, so few can be afforded."""
        if model.scatter and (
            model.nonlinear > 1 or model.noise != "estimate" or not self.scatters
        ):
            return False
        if not model.has_family:
            return model.family in self.families and not model.still
        return (
            (model.family in self.families and model.method == "exact")
            and (model.nonlinear <= (model.family == NORMAL) and not model.rate)
            and not (model.still and (model.sigma or model.start == "stationary"))
            and bool(model.noise or not model.has_noise or len(self.noises) == 1)
        )

    def _allows_curve(self, model: Candidate) -> bool:
        """A check cannot force a random σ on a curve: it may be the noise that differs.

        A timing takes a quadrature, and with any other, or sites that never rest, a fit minutes.
        """
        if model.timing and (
            model.nonlinear
            or self.has_events
            or any(each.expects_strays for each in model.families)
        ):
            return False
        return (
            (model.name in self.names and model.noise in self.noises and self.course)
            and (not (model.sigma or model.scatter) or True in self.sigmas)
            and model not in self.barred
        )

    def _allows_system(self, model: Candidate) -> bool:
        """Where one wanders, sites at every node would take minutes."""
        needs_sites = self.has_events or self.limits or not FAMILIES[model.family]().is_gaussian
        return (
            (model.name in self.names and model.family in self.families)
            and (
                model.still
                or not needs_sites
                or (self.names == (model.name,) and model.start != "own")
            )
            and model not in self.barred
        )

    def allows(self, model: Candidate) -> bool:
        if model.is_system:
            return self._allows_system(model)
        if not self._allows_family(model):
            return False
        if model.is_curve:
            return self._allows_curve(model)
        process = model.sde.core.process
        summed = process.has_sums and not model.noise and model.start != "stationary"
        summed = summed and not (
            model.has_common_clock or {VALUE, SLOPE} & dict(self.adjust).keys()
        )
        return (
            bool(model.random)
            and (model.name in self.names or model.own_sde is not None)
            and model.noise in self.noises
            and model.start in self.starts
            and model.origin in (self.origins if model.start == "random" else [None])
            and (model.start != "stationary" or process.reverts)
            and (model.method != "euler" or (summed and self.sums))
            and model not in self.barred
            and model.nonlinear <= self.most_nonlinear
            and (self.course or not (model.course or model.rate))
            and (model.family != NORMAL or (model.sigma or model.scatter) in self.sigmas)
        )

    def opening(self, name: str, method: str) -> Candidate:
        """All that is cheap to integrate differs."""
        noise, start = 0.0 if method == "euler" else self.noises[0], self.starts[0]
        alone = not self.course and start != "random"
        sigma = alone or (self.sigmas[0] and self.families[0] == NORMAL)
        origin = self.origins[0] if start == "random" else None
        model = Candidate(
            name,
            method,
            noise,
            start,
            self.course,
            sigma=sigma,
            typical=self.typical,
            origin=origin,
            family=self.families[0],
            own_families=self.own_families,
            limits=self.limits,
            adjust=self.adjust,
            joint=self.joint,
        )
        return model.under(name)

    def curves(self, method: str) -> list[Candidate]:
        """On each scale and clock. `method` is that of the SDEs beside them."""
        noise = 0.0 if method == "euler" else self.noises[0]
        start = "given" if self.starts == ("given",) else "random"
        common: dict[str, Any] = {"family": self.families[0], "limits": self.limits}
        common |= {"own_families": self.own_families}
        common |= {"adjust": self.adjust, "joint": self.joint, "by_timing": self.by_timing}
        return [
            Candidate(
                name, "exact", noise, start, typical=self.typical, origin=origin, log=log, **common
            )
            for name in self.names
            if drift_of(name) is Drift.LEARNED
            for origin in self.curve_origins
            for log in self.curve_scales
        ]
