"""A model in its three parts: the equation, the way it is observed, and the estimates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..mixture.linalg import Array
from .equation import Equation


@dataclass(frozen=True)
class Observation:
    method: str = "euler"
    per_subject: bool = False  # Whether each subject has its own diffusion parameters.
    random: tuple[str, ...] | None = None  # The names in θ, if they are not just the effects.
    stationary: bool = False


class Reference(NamedTuple):
    """The population around which likelihoods were approximated, kept for new subjects."""

    mean: Array
    covariance: Array
    spread: Array  # The covariance of a subject's own estimate: the reach of any component.


@dataclass(frozen=True)
class Estimates:
    """The numbers outside the mixture. Each value is a number, (n,), or None while it is open."""

    values: Mapping[str, Any]
    noise: float = 0.0
    estimated: tuple[str, ...] = ()  # Those that came from the data.
    subjects: tuple[Any, ...] = ()  # Whom values of shape (n,) belong to.
    reference: Reference | None = None
    lent: Mapping[str, float] | None = None  # For new subjects too short to get their own values.
    firsts: Array = None  # The mean and variance of the population's first values.

    def shown(self) -> dict[str, Any]:
        index = pd.Index(self.subjects, name="subject")
        values = {
            name: pd.Series(value, index, name=name) if np.ndim(value) else value
            for name, value in self.values.items()
        }
        noisy = self.noise or "noise" in self.estimated
        return values | ({"noise": self.noise} if noisy else {})

    def diffusion(self, n: int) -> tuple[Array, Array]:
        """sigma (1 where it is random) and gamma for each of n subjects."""
        return np.zeros(n) + self.values.get("sigma", 1.0), np.zeros(n) + self.values.get(
            "gamma", 0.0
        )


class Individuals(NamedTuple):
    effects: Array  # All of the equation's, shared or not.
    sigma: Array
    gamma: Array
    start: Array | None  # On the scale of `Equation.inward`.


@dataclass(frozen=True)
class Model:
    equation: Equation
    observation: Observation
    estimates: Estimates

    @property
    def names(self) -> tuple[str, ...]:
        """Of θ: what differs between subjects."""
        return self.observation.random or self.equation.effects

    @property
    def models_start(self) -> bool:
        """Whether the first point is explained, and not conditioned on."""
        return "start" in self.extras or self.observation.stationary

    @property
    def extras(self) -> tuple[str, ...]:
        """Which of `log_sigma` and `start` are in θ. A user's own effects may bear those names."""
        return tuple(name for name in self.names if name not in self.equation.effects)

    def expand(self, theta: Array, index: Array) -> "Individuals":
        """All parameters of the subjects at `index`, from their θ (..., d). The two broadcast."""
        values, shape = self.estimates.values, theta.shape[:-1]
        known = {
            name: np.take(value, index, mode="wrap") if np.ndim(value) else value
            for name, value in values.items()
        }
        own = dict(zip(self.names, np.moveaxis(theta, -1, 0), strict=True))
        effects = [np.broadcast_to((known | own)[name], shape) for name in self.equation.effects]
        random = "log_sigma" in self.extras
        sigma = np.exp(np.clip(own["log_sigma"], -150, 150)) if random else known["sigma"]
        return Individuals(
            np.stack(effects, -1),
            np.broadcast_to(sigma, shape),
            np.broadcast_to(known.get("gamma", 0.0), shape),
            own["start"] if "start" in self.extras else None,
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
        lent = {k: float(np.median(v)) for k, v in self.estimates.values.items() if np.ndim(v)}
        return self.estimated(subjects=(), lent=lent or None)

    def require_values(self, what: str) -> None:
        if unknown := [name for name, value in self.estimates.values.items() if value is None]:
            raise ValueError(
                f"{what} needs a value for {' and '.join(unknown)}, which {self} lacks. "
                "Give it when you make the SDE, or use the estimated one, `stats.sde`."
            )

    def __str__(self) -> str:
        def shown(value: Any) -> str:
            if value is None:
                return "None"
            return f"{value.min():.4g} to {value.max():.4g}" if np.ndim(value) else f"{value:.4g}"

        values = {**self.estimates.shown(), **self.equation.settings}
        listed = ", ".join(f"{name}={shown(value)}" for name, value in values.items())
        return f"{self.equation.name or 'SDE'}({listed})"
