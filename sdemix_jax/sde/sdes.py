"""Ready-made SDEs. A diffusion parameter left as None is estimated by `statistics`."""

from typing import Any

import jax.numpy as jnp

from ..data import arguments
from .model import SDE, Form, Function, check_parameter

__all__ = ["brownian", "cir", "ckls", "geometric", "ornstein_uhlenbeck"]


def _ready_made(
    name: str,
    basis: Function,
    shape: Function,
    names: list[str],
    per_subject: bool,
    rate: float | None = None,
    **values: Any,
) -> SDE:
    positive = name in ("geometric", "cir", "ckls")
    offset = None if rate is None else lambda t, x: -rate * x
    return SDE(basis, shape, offset, names, per_subject=per_subject, positive=positive)._with(
        _name=name,
        _rate=rate,
        _form=Form(basis, shape, offset, "gamma" in values, key=f"{name} {rate!r}"),
        _values={key: check_parameter(key, value) for key, value in values.items()},
    )


def _one(t: Any, x: Any) -> float:
    return 1.0


def _level(t: Any, x: Any) -> Any:
    return x


def _reverting(t: Any, x: Any) -> list[Any]:
    return [1.0, -x]


def brownian(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = drift dt + σ dW."""
    return _ready_made("brownian", _one, _one, ["drift"], per_subject, sigma=sigma)


def geometric(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = growth · X dt + σ X dW, for X > 0."""
    return _ready_made("geometric", _level, _level, ["growth"], per_subject, sigma=sigma)


def ornstein_uhlenbeck(
    sigma: float | None = None, *, rate: float | None = None, per_subject: bool = False
) -> SDE:
    """dX = (input − rate · X) dt + σ dW, which settles around input / rate.

    If `rate` is given, all subjects share it and `input` is the only effect.
    """
    if rate is None:
        names = ["input", "rate"]
        return _ready_made("ornstein_uhlenbeck", _reverting, _one, names, per_subject, sigma=sigma)
    rate = arguments.number("rate", rate)
    return _ready_made("ornstein_uhlenbeck", _one, _one, ["input"], per_subject, rate, sigma=sigma)


def cir(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = (input − rate · X) dt + σ √X dW, for X > 0 (Cox, Ingersoll and Ross)."""
    return _ready_made(
        "cir", _reverting, lambda t, x: jnp.sqrt(x), ["input", "rate"], per_subject, sigma=sigma
    )


def ckls(
    sigma: float | None = None, gamma: float | None = None, *, per_subject: bool = True
) -> SDE:
    """dX = (intercept + slope · X) dt + σ X^γ dW, for X > 0 (Chan, Karolyi, Longstaff, Sanders).

    These are the paper's θ₁, θ₂, θ₃ and θ₄.
    """
    names = ["intercept", "slope"]
    return _ready_made(
        "ckls", lambda t, x: [1.0, x], _one, names, per_subject, sigma=sigma, gamma=gamma
    )
