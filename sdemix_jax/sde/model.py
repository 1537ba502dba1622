"""A model in its three parts: the equation, the way it is observed, and the estimates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..base.limits import NO_LIMITS, Limits, spelled_limits
from ..base.notes import Phrase
from ..mixture.linalg import Array
from .equation import Equation
from .families import Normal
from .family import Family
from .hazard import ASSOCIATION, Hazard
from .terms import MULTIPLIES, Term

COEFFICIENTS, COURSES = "coefficients", "courses"  # Among the names of what is estimated.


@dataclass(frozen=True)
class Observation:
    method: str = "euler"
    per_subject: bool = False  # Whether each subject has its own diffusion parameters.
    random: tuple[str, ...] | None = None  # The names in θ, if they are not just the effects.
    stationary: bool = False
    origin: float | None = None  # When every path begins. None is each subject's own first time.
    origin_given: bool = False  # Whether the user said so.
    day_zero: pd.Timestamp | None = None  # The date from which it counts, for dated paths.
    family: Family = Normal()
    limits: Limits | None = None  # Not None if any value may be censored.
    # Of `adjust`: first those of the hazard, then those that shift an effect, then all others.
    terms: tuple[Term, ...] = ()
    hazard: Hazard | None = None  # Of the event, if that is modelled too.

    @property
    def hazard_terms(self) -> int:
        """How many of the terms act on it."""
        return sum(term.action == MULTIPLIES for term in self.terms)

    @property
    def covariates(self) -> list[str]:
        """Those that the terms need."""
        return list(dict.fromkeys(term.covariate for term in self.terms))


class Reference(NamedTuple):
    """The population around which likelihoods were approximated, kept for new subjects."""

    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]
    spread: Float[Array, "d d"]  # Of a subject's own estimate: the reach of any component.


@dataclass(frozen=True)
class Estimates:
    """The numbers outside the mixture. None is one that is still open."""

    values: Mapping[str, Any]  # sigma and gamma: a number, or (n,).
    shared: Mapping[str, float | None] = field(default_factory=dict)  # Effects that are not in θ.
    noise: Any = 0.0  # Its sd: a number, or one for each coordinate of a joint equation.
    # Where it differs between subjects, `noise` holds only the coordinates' ratios to the largest.
    substep: float | None = None  # The longest step that the filter takes.
    estimated: tuple[str, ...] = ()  # Those that came from the data.
    subjects: tuple[Any, ...] = ()  # Whom values of shape (n,) belong to.
    reference: Reference | None = None
    fallback: Mapping[str, float] | None = None  # For new subjects too short for their own values.
    # The mean and variance of the first values. A variance below 0 says that there are too few.
    first_moments: Float[Array, "*m 2"] | None = None
    coefficients: tuple[float, ...] = ()  # Of the terms, for each sd of their covariates.
    regressing: bool = False  # Whether those are open. The mean of a new curve then moves too.
    from_paths: tuple[str, ...] = ()  # What these very paths gave, and so is known only roughly.

    def diffusion(self, n: int) -> tuple[Array, Array]:
        """sigma (1 where it is random) and gamma for each of n subjects."""
        sigma, gamma = self.values.get("sigma", 1.0), self.values.get("gamma", 0.0)
        return np.zeros(n) + sigma, np.zeros(n) + gamma

    def is_open(self, name: str) -> bool:
        """Whether `sigma` or `gamma` is in the model, and still to be estimated."""
        return name in self.values and self.values[name] is None


class Individuals(NamedTuple):
    effects: Float[Array, "*batch effects"]  # All of the equation's, shared or not.
    sigma: Float[Array, "*batch"]
    gamma: Float[Array, "*batch"]
    start: Array | None  # On the scale of `Equation.inward`.
    noise: Float[Array, "*batch"]  # A factor on that of `Estimates`.


class Explanation(NamedTuple):
    """How a model came to be chosen for its paths."""

    reason: str
    recipe: Phrase  # The call that makes its statistics, and the flags that do.
    models: pd.DataFrame
    ranking: pd.DataFrame  # The best model under each SDE, laid out as by `rank_sdes`.


@dataclass(frozen=True)
class Model:
    equation: Equation
    observation: Observation
    estimates: Estimates
    explanation: Explanation | None = field(default=None, compare=False)

    @property
    def names(self) -> tuple[str, ...]:
        """Of θ: what differs between subjects."""
        return self.observation.random or self.equation.effects

    @property
    def models_start(self) -> bool:
        """Whether the first point is explained, and not conditioned on."""
        curve = self.equation.curve
        return self.random_start or self.observation.stationary or bool(curve and curve.levels)

    @property
    def has_clock(self) -> bool:
        """Whether it matters how long after its origin a path is first seen."""
        return self.random_start or self.equation.curve is not None

    def clock_zeros(self, first_times: Float[Array, " n"]) -> Float[Array, " n"]:
        """From when each subject's curve counts its time. Other equations keep the paths' clock."""
        if self.equation.curve is None:
            return np.zeros(len(first_times))
        origin = self.observation.origin
        return first_times if origin is None else np.full(len(first_times), origin)

    def start_times(self, first_times: Float[Array, " n"]) -> Float[Array, " n"]:
        """When each subject's start holds: at the origin, unless it was seen earlier still."""
        if self.observation.origin is None or not self.models_start:
            return first_times
        return np.minimum(first_times, self.observation.origin)

    @property
    def random_start(self) -> bool:
        return self.equation.starts[0] in self.extras

    @property
    def has_own_sigmas(self) -> bool:
        """Whether a σ is still to be estimated for each subject."""
        return self.observation.per_subject and self.estimates.is_open("sigma")

    @property
    def is_still(self) -> bool:
        """Whether σ is 0."""
        return np.array_equal(self.estimates.values.get("sigma", 1.0), 0)

    @property
    def is_noisy(self) -> bool:
        """Whether a value may differ from its state."""
        return bool(np.any(self.estimates.noise)) or self.family.is_discrete

    @property
    def family(self) -> Family:
        return self.observation.family

    @property
    def has_family(self) -> bool:
        """Whether the values are anything but normal and uncensored."""
        return not self.family.is_gaussian or self.observation.limits is not None

    @property
    def hazard(self) -> Hazard | None:
        return self.observation.hazard

    @property
    def has_offsets(self) -> bool:
        """Whether covariates come between the state and the values."""
        return any(term.moves_state for term in self.observation.terms)

    @property
    def takes_logarithms(self) -> bool:
        """Of the values. Under a link, a positive SDE is of the mean count or the odds instead."""
        return self.equation.logarithmic and not self.family.is_discrete

    def expected(self, states: Array) -> Array:
        """States on the scale of the values."""
        return self.family.mean(self.equation.inward(states)) if self.family.is_discrete else states

    def expected_at(self, eta: Array) -> Array:
        """`expected`, from the scale of `Equation.inward`."""
        return self.expected(self.equation.outward(eta))

    @property
    def lower_bound(self) -> float:
        """What the equation asks a value to exceed. Under a link it asks nothing."""
        return 0 if self.equation.positive and not self.family.is_discrete else -np.inf

    def state_at(self, name: str, expected: Array) -> Array:
        """The reverse of `expected`, for the argument of that name."""
        if not self.family.is_discrete:
            return expected
        if not np.isfinite(eta := self.family.eta_at(np.asarray(expected, float))).all():
            low, high = self.family.mean(np.array([-np.inf, np.inf]))
            span = f"between {low:g} and {high:g}" if high < 1e14 else f"above {low:g}"
            raise ValueError(
                f"Under the {self.family.name} family, `{name}` is the {self.family.quantity}, and "
                f"not a recorded value. Give one that lies {span}."
            )
        return self.equation.outward(eta)

    def state_for(self, values: Array) -> Array:
        """Those that suit the values."""
        is_linked = self.family.is_discrete
        return self.equation.outward(self.family.initial_eta(values)) if is_linked else values

    @property
    def noise_multiplies(self) -> bool:
        """On `cir` and `ckls` it adds, unless they are filtered."""
        equation = self.equation
        filtered = self.observation.method == "filter" or not equation.has_sums
        return equation.logarithmic and (equation.linear is not None or filtered)

    def parameters(self) -> dict[str, Any]:
        estimates = self.estimates
        index = pd.Index(estimates.subjects, name="subject")
        found = {
            name: pd.Series(value, index, name=name) if np.ndim(value) else value
            for name, value in estimates.values.items()
        }
        if self.equation.joint and found.get("sigma") == 1:
            del found["sigma"]
        index = pd.Index(self.equation.coordinates, name="coordinate")
        if (courses := self.equation.courses) and len(index) and found.get("sigma"):
            found["sigma"] = pd.Series(found["sigma"] * courses.wandering, index, name="sigma")
        found = {**estimates.shared, **found, **estimates.shared}  # A user's effect keeps its name.
        name = "noise_ratios" if "log_noise" in self.extras else "noise"
        if np.ndim(estimates.noise):
            found[name] = pd.Series(estimates.noise, index, name=name)
        elif name == "noise" and (estimates.noise or "noise" in estimates.estimated):
            found[name] = estimates.noise
        if hazard := self.hazard:
            found[ASSOCIATION] = None if hazard.is_open else hazard.association
        return found | self.family.parameters()

    @property
    def extras(self) -> tuple[str, ...]:
        """The names in θ that are no effects: any of `log_sigma`, `log_noise` and `start`."""
        return tuple(name for name in self.names if name not in self.equation.effects)

    def expand(self, theta: Array, index: Array) -> "Individuals":
        """All parameters of the subjects at `index`, from their θ (..., d). The two broadcast."""
        values, shape = self.estimates.values, theta.shape[:-1]
        known = {
            name: np.take(value, index, mode="wrap") if np.ndim(value) else value
            for name, value in values.items()
        }
        own = dict(zip(self.names, np.moveaxis(theta, -1, 0), strict=True))
        effects: Array = [
            np.broadcast_to({**self.estimates.shared, **own}[name], shape)
            for name in self.equation.effects
        ]
        random = "log_sigma" in self.extras
        sigma = np.exp(np.clip(own["log_sigma"], -150, 150)) if random else known["sigma"]
        log_noise = own["log_noise"] if "log_noise" in self.extras else np.zeros(shape)
        effects, start = np.stack(effects, -1), None
        if self.random_start:
            start = np.stack([own[name] for name in self.equation.starts], -1)
        elif self.equation.courses and self.models_start:
            start = self.equation.courses.at(0.0, effects)
        if start is not None and not self.equation.coordinates:
            start = start[..., 0]
        return Individuals(
            effects,
            np.broadcast_to(sigma, shape),
            np.broadcast_to(known.get("gamma", 0.0), shape),
            start,
            np.exp(np.clip(log_noise, -150, 150)),
        )

    def observed(self, **changes: Any) -> "Model":
        return replace(self, observation=replace(self.observation, **changes))

    def estimated(self, **changes: Any) -> "Model":
        return replace(self, estimates=replace(self.estimates, **changes))

    def for_subjects(self, subjects: tuple[Any, ...]) -> "Model":
        """Values estimated per subject carry over by name, or are open again if one is unknown."""
        position = {name: i for i, name in enumerate(self.estimates.subjects)}
        index = [position[name] for name in subjects if name in position]
        values = dict(self.estimates.values)
        for name, value in values.items():
            if np.ndim(value):
                values[name] = value[index] if len(index) == len(subjects) else None
        return self.estimated(values=values, subjects=subjects)

    def for_newcomers(self) -> "Model":
        """New subjects get their own per-subject values, even under a known name."""
        fallback = {k: float(np.median(v)) for k, v in self.estimates.values.items() if np.ndim(v)}
        return self.estimated(subjects=(), fallback=fallback or None)

    @property
    def open(self) -> list[str]:
        """The names of the values that are still to be estimated."""
        estimates = self.estimates
        named = [*estimates.shared.items(), *estimates.values.items(), ("noise", estimates.noise)]
        names = [name for name, value in named if value is None] + self.family.open
        names += [ASSOCIATION] * bool(self.hazard and self.hazard.is_open)
        return names + [COEFFICIENTS] * estimates.regressing

    def unadjusted(self) -> "Model":
        """For subjects at the covariates' means."""
        return self.observed(terms=()).estimated(coefficients=(), regressing=False)

    def require_values(self, what: str) -> None:
        if self.equation.curve and not self.equation.courses:
            raise ValueError(
                f"{what} needs the curve's mean and shapes, which are learned from data. Use the "
                "estimated one, `stats.sde`."
            )
        if unknown := self.open:
            raise ValueError(
                f"{what} needs a value for {' and '.join(unknown)}, which {self} lacks. "
                "Give it when you make the SDE, or use the estimated one, `stats.sde`."
            )

    def settings(self) -> dict[str, Any]:
        """What the equation was made with; for a learned curve, what would make it again."""
        settings = dict(self.equation.settings)
        if courses := self.equation.courses:
            basis, zero = courses.basis, self.observation.origin or 0.0
            knots = [zero + knot for knot in basis.knots]
            settings |= {
                "knots": knots,
                "degree": basis.degree,
                "shapes": len(self.equation.effects),
            }
            settings |= {} if basis.levels else {"levels": False}
        return settings

    def __str__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, list | tuple):
                return f"[{', '.join(f'{each:.6g}' for each in value)}]"
            if value is None or isinstance(value, bool):
                return str(value)
            return f"{value.min():.4g} to {value.max():.4g}" if np.ndim(value) else f"{value:.4g}"

        values = {**self.parameters(), **self.settings()}
        listed = [f"{name}={shown(value)}" for name, value in values.items()]
        listed += [] if self.family.is_gaussian else [f"family={self.family.name!r}"]
        if (limits := self.observation.limits) and limits != NO_LIMITS:
            listed.append(spelled_limits(limits))
        if covariates := self.observation.covariates:
            listed.append(f"adjusted for {covariates}")
        maker = "SDE.general" if self.equation.joint else "SDE"
        return f"{self.equation.name or maker}({', '.join(listed)})"
