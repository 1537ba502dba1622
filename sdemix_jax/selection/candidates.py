"""The models among which `choose_model` searches, and the steps that lead from one to another."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from functools import cache
from typing import Any

from ..base.notes import Phrase
from ..sde import sdes
from ..sde.sde import SDE

_MOST_NONLINEAR = 2  # With three, a subject can take over a hundred factors, and a fit minutes.


@cache
def ready_made(name: str) -> SDE:
    return getattr(sdes, name)(per_subject=False)


class Drift(IntEnum):
    """Kinds of SDE, in the order of the search. The first three have exact transitions."""

    CONSTANT = auto()
    POSITIVE_RATE = auto()
    SIGNED_RATE = auto()
    LINEAR_IN_EFFECTS = auto()
    NONLINEAR = auto()


def drift_of(name: str) -> Drift:
    equation = ready_made(name).core.equation
    if equation.linear is None:
        return Drift.LINEAR_IN_EFFECTS if equation.has_sums else Drift.NONLINEAR
    if equation.linear.rate is None:
        return Drift.CONSTANT
    return Drift.SIGNED_RATE if equation.has_sums else Drift.POSITIVE_RATE


@dataclass(frozen=True)
class Candidate:
    name: str
    method: str
    noise: float | str
    start: str  # "given", "random" or "stationary"
    course: bool = True  # Whether these differ: where paths are heading, how fast, and σ.
    rate: bool = False
    sigma: bool = False
    typical: float = 1.0  # The value at which a known noise is turned into one of logarithms.

    @property
    def rate_effect(self) -> str | None:
        return self.sde.core.equation.rate_effect

    @property
    def sde(self) -> SDE:
        return ready_made(self.name)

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
        return ["start"] * (self.start == "random") + effects + ["sigma"] * self.sigma

    @property
    def nonlinear(self) -> int:
        """How many of the things that differ need quadrature."""
        effects = {"euler": 0, "exact": self.rate, "filter": self.rate + self.course}
        return effects[self.method] + self.sigma

    def options(self) -> dict[str, Any]:
        """The arguments of `statistics` that are not at their defaults."""
        usual = self.random == list(self.sde.names)
        return {
            **({} if self.method == "euler" else {"method": self.method}),
            **({"noise": self.own_noise} if self.noise else {}),
            **({} if usual else {"random": self.random}),
            **({"stationary": True} if self.start == "stationary" else {}),
        }

    def spelled(self) -> Phrase:
        """The call that makes its statistics, and the flags that do."""
        options, own = self.options(), getattr(sdes, self.name)().per_subject
        given = "".join(f", {name}={value!r}" for name, value in options.items())
        flags = [f"--sde {self.name}", *["--no-per-subject"] * own]
        flags += [f"--{self.method}"] * ("method" in options)
        flags += [f"--noise {self.own_noise}"] * ("noise" in options)
        flags += [f"--random {','.join(self.random)}"] * ("random" in options)
        flags += ["--stationary"] * ("stationary" in options)
        made = f"sm.sdes.{self.name}({'per_subject=False' * own})"
        return Phrase(f"sm.statistics({made}, paths{given})", " ".join(flags))

    def under(self, name: str) -> "Candidate":
        """The nearest model with another SDE."""
        equation = ready_made(name).core.equation
        method = "exact" if equation.linear else "filter"
        settles = self.start != "stationary" or equation.reverts
        return replace(
            self,
            name=name,
            method=self.method if self.method == "euler" else method,
            start=self.start if settles else "random",
            course=self.course or (self.rate and len(equation.effects) == 1),
            rate=self.rate and len(equation.effects) > 1,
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

    def allows(self, model: Candidate) -> bool:
        equation = model.sde.core.equation
        summed = equation.has_sums and not model.noise and model.start != "stationary"
        return (
            bool(model.random)
            and (model.name in self.names and model.noise in self.noises)
            and model.start in self.starts
            and (model.start != "stationary" or equation.reverts)
            and (model.method != "euler" or (summed and self.sums))
            and model not in self.barred
            and model.nonlinear <= _MOST_NONLINEAR
            and (self.course or not (model.course or model.rate))
            and model.sigma in self.sigmas
        )

    def opening(self, name: str, method: str) -> Candidate:
        """All that is cheap to integrate differs."""
        noise, start = 0.0 if method == "euler" else self.noises[0], self.starts[0]
        alone = not self.course and start != "random"
        sigma = alone or self.sigmas[0]
        model = Candidate(
            name, method, noise, start, self.course, sigma=sigma, typical=self.typical
        )
        return model.under(name)

    def variants(self, model: Candidate) -> Iterator[Candidate]:
        """With one thing changed, and the same SDE."""
        # Either of two can stand in for the other, and then no single change leads to it.
        changes: list[dict[str, Any]] = [
            *({"start": start} for start in self.starts),
            {"course": model.sigma, "sigma": model.course},
            {"sigma": not model.sigma},
            {"course": not model.course},
            *({"noise": noise} for noise in self.noises),
        ]
        if model.rate_effect is not None:
            changes += [{"rate": not model.rate}, {"course": model.rate, "rate": model.course}]
        found = (replace(model, **change) for change in changes)
        return (other for other in found if other != model and self.allows(other))
