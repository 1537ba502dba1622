"""Ready-made SDEs. A diffusion parameter left as None is estimated by `statistics`.

A new one needs a function here and its name in `__all__`. The command and saved files find it.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ..base import arguments
from ..mixture import linalg
from ..mixture.linalg import Array
from .equation import Equation, Form, Linear
from .model import Estimates, Model, Observation
from .sde import SDE, as_sde, check_parameter

__all__ = ["brownian", "cir", "ckls", "geometric", "mean_reverting", "ornstein_uhlenbeck"]

RANKED = ("brownian", "cir", "ckls", "geometric", "ornstein_uhlenbeck")  # By `rank_sdes`.
ALIASES = {"ou": "ornstein_uhlenbeck", "gbm": "geometric"}  # On the command line.


_WORDS = {
    "drift": "change by {value} per {unit}",
    "growth": "grow at the rate {value} per {unit}",
    "input": "are pushed by {value} per {unit}",
    "level": "settle around {value}",
    "rate": "revert at the rate {value} per {unit}",
}


def _ready_made(equation: Equation, per_subject: bool, **values: Any) -> SDE:
    """Equations made alike share a key, and so their compiled code."""
    form = replace(equation.form, key=f"{equation.name} {equation.settings}")
    equation = replace(
        equation, code=form, logarithmic=equation.positive, words={**_WORDS, **equation.words}
    )
    checked = {name: check_parameter(name, value) for name, value in values.items()}
    return as_sde(
        Model(
            equation,
            Observation(per_subject=bool(per_subject)),
            Estimates(checked),
        )
    )


def _one(t: Any, x: Any) -> float:
    return 1.0


def _level(t: Any, x: Any) -> Any:
    return x


def _reverting(t: Any, x: Any) -> list[Any]:
    return [1.0, -x]


def brownian(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = drift dt + σ dW."""
    form = Form(_one, _one, linear=Linear(lambda effects, sigma: (effects[..., 0], 0.0)))
    return _ready_made(Equation(("drift",), form, False, "brownian"), per_subject, sigma=sigma)


def geometric(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = growth · X dt + σ X dW, for X > 0."""
    linear = Linear(lambda effects, sigma: (effects[..., 0] - sigma**2 / 2, 0.0), logarithmic=True)
    equation = Equation(("growth",), Form(_level, _level, linear=linear), True, "geometric")
    return _ready_made(equation, per_subject, sigma=sigma)


def ornstein_uhlenbeck(
    sigma: float | None = None, *, rate: float | None = None, per_subject: bool = False
) -> SDE:
    """dX = (input − rate · X) dt + σ dW, which settles around input / rate.

    If `rate` is given, all subjects share it and `input` is the only effect.
    """
    if rate is None:
        linear = Linear(lambda effects, sigma: (effects[..., 0], effects[..., 1]), rate=1)
        form = Form(_reverting, _one, linear=linear)
        equation = Equation(("input", "rate"), form, False, "ornstein_uhlenbeck")
    else:
        known = arguments.number("rate", rate)
        linear = Linear(lambda effects, sigma: (effects[..., 0], known))
        form = Form(_one, _one, lambda t, x: -known * x, linear=linear)
        equation = Equation(("input",), form, False, "ornstein_uhlenbeck", {"rate": known})
    return _ready_made(equation, per_subject, sigma=sigma)


def mean_reverting(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = rate · (level − X) dt + σ dW, with the effects `level` and `log_rate`.

    It is always fitted through its exact transition.
    """

    def coefficients(effects: Array, sigma: Array) -> tuple[Array, Array]:
        xp = linalg.namespace(effects)
        rate = xp.exp(xp.clip(effects[..., 1], -60, 60))
        return rate * effects[..., 0], rate

    form = Form(None, _one, linear=Linear(coefficients, rate=1, from_rate=math.log))
    equation = Equation(("level", "log_rate"), form, False, "mean_reverting")
    return _ready_made(equation, per_subject, sigma=sigma)


def cir(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = (input − rate · X) dt + σ √X dW, for X > 0 (Cox, Ingersoll and Ross)."""
    form = Form(_reverting, lambda t, x: jnp.sqrt(x))
    return _ready_made(Equation(("input", "rate"), form, True, "cir"), per_subject, sigma=sigma)


def ckls(
    sigma: float | None = None, gamma: float | None = None, *, per_subject: bool = True
) -> SDE:
    """dX = (intercept + slope · X) dt + σ X^γ dW, for X > 0 (Chan, Karolyi, Longstaff, Sanders).

    These are the paper's θ₁, θ₂, θ₃ and θ₄.
    """
    form = Form(lambda t, x: [1.0, x], _one, has_power=True)
    equation = Equation(("intercept", "slope"), form, True, "ckls", explosive=True)
    return _ready_made(equation, per_subject, sigma=sigma, gamma=gamma)


def ranked(linear_only: bool = False) -> dict[str, SDE]:
    """The usual candidates, or those of them that have an exact transition."""
    made = {name: globals()[name]() for name in RANKED}
    return {name: sde for name, sde in made.items() if sde.core.equation.linear or not linear_only}
