"""Ready-made SDEs. A diffusion parameter left as None is estimated by `statistics`.

A new one needs a function here and its name in `catalogue`. The command, the search for a model
and saved files find it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base import arguments
from ..base.notes import option, refusal
from ..mixture import linalg
from ..mixture.linalg import Array
from .catalogue import NAMES
from .equation import SHAPES, Equation, Form, Guess, Linear, one
from .model import Estimates, Model, Observation
from .sde import SDE, as_sde, check_parameter
from .splines import Curve

__all__ = list(NAMES)


_LINEAR = "a drift that is linear in the value"
_MOST_DEGREE = 5


def _ready_made(equation: Equation, per_subject: bool, **values: Any) -> SDE:
    """Equations made alike share a key, and so their compiled code."""
    form = replace(equation.form, key=str(equation.key))
    equation = replace(equation, code=form, logarithmic=equation.positive)
    checked = {name: check_parameter(name, value, equation) for name, value in values.items()}
    return as_sde(Model(equation, Observation(per_subject=bool(per_subject)), Estimates(checked)))


def _value(t: Any, x: Any) -> Any:
    return x


def _reverting(t: Any, x: Any) -> list[Any]:
    return [1.0, -x]


def _rate(logarithm: Array) -> Array:
    xp = linalg.namespace(logarithm)
    return xp.exp(xp.clip(logarithm, -60, 60))


# These are not closures, so that SDEs and their fits can be pickled.
def _steady(rate: float, effects: Array, sigma: Array) -> tuple[Array, Array]:
    return effects[..., 0], rate


def _no_drift(effects: Array, sigma: Array) -> tuple[Array, Array]:
    return 0.0 * sigma, 0.0


def _steady_in_logs(effects: Array, sigma: Array) -> tuple[Array, Array]:
    return effects[..., 0] - sigma**2 / 2, 0.0


def _input_and_rate(effects: Array, sigma: Array) -> tuple[Array, Array]:
    return effects[..., 0], effects[..., 1]


def _pull(rate: float, t: Any, x: Any) -> Any:
    return -rate * x


def _towards_level(effects: Array, sigma: Array) -> tuple[Array, Array]:
    rate = _rate(effects[..., 1])
    return rate * effects[..., 0], rate


def _level_drift(t: Array, x: Array, effects: Array) -> Array:
    return jnp.exp(effects[1]) * (effects[0] - x)


def _level_guess(values: Array, rate: float) -> Guess:
    return Guess([values.mean(), math.log(rate)], [values.std(), 1.0])


def _capacity_guess(values: Array, rate: float) -> Guess:
    return Guess([math.log(rate), math.log(np.quantile(values, 0.9))], [1.0, 1.0])


def _logistic_drift(t: Array, x: Array, effects: Array) -> Array:
    return jnp.exp(effects[0]) * x * (1 - x * jnp.exp(-effects[1]))


def _gompertz_drift(t: Array, x: Array, effects: Array) -> Array:
    return jnp.exp(effects[0]) * x * (effects[1] - jnp.log(x))


def _towards_capacity(effects: Array, sigma: Array) -> tuple[Array, Array]:
    rate = _rate(effects[..., 0])
    return rate * effects[..., 1] - sigma**2 / 2, rate


def _root(t: Any, x: Any) -> Any:
    return jnp.sqrt(x)


def _line(t: Any, x: Any) -> list[Any]:
    return [1.0, x]


def brownian(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = drift dt + σ dW."""
    form = Form(one, one, linear=Linear(partial(_steady, 0.0)))
    equation = Equation(("drift",), form, False, "brownian", gist="a steady drift")
    return _ready_made(equation, per_subject, sigma=sigma)


def geometric(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = growth · X dt + σ X dW, for X > 0."""
    form = Form(_value, _value, linear=Linear(_steady_in_logs, logarithmic=True))
    gist = "a steady drift on the log scale"
    equation = Equation(("growth",), form, True, "geometric", gist=gist)
    return _ready_made(equation, per_subject, sigma=sigma)


def ornstein_uhlenbeck(
    sigma: float | None = None, *, rate: float | None = None, per_subject: bool = False
) -> SDE:
    """dX = (input − rate · X) dt + σ dW, which settles around input / rate.

    If `rate` is given, all subjects share it and `input` is the only effect.
    """
    if rate is None:
        linear = Linear(_input_and_rate, rate=1)
        form = Form(_reverting, one, linear=linear)
        equation = Equation(
            ("input", "rate"), form, False, "ornstein_uhlenbeck", gist=_LINEAR, rate_effect="rate"
        )
    else:
        known = arguments.number("rate", rate)
        linear = Linear(partial(_steady, known))
        form = Form(one, one, partial(_pull, known), linear=linear)
        equation = Equation(
            ("input",), form, False, "ornstein_uhlenbeck", {"rate": known}, gist=_LINEAR
        )
    return _ready_made(equation, per_subject, sigma=sigma)


def mean_reverting(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = rate · (level − X) dt + σ dW, with the effects `level` and `log_rate`.

    It has no Euler sums, so by default it is fitted through its exact transition.
    """
    linear = Linear(_towards_level, rate=1, from_rate=math.log)
    form = Form(None, one, linear=linear, general_drift=_level_drift)
    equation = Equation(
        ("level", "log_rate"),
        form,
        False,
        "mean_reverting",
        gist="a pull towards a level",
        guess=_level_guess,
        rate_effect="log_rate",
    )
    return _ready_made(equation, per_subject, sigma=sigma)


def _growth_curve(name: str, gist: str, form: Form, sigma: float | None, per_subject: bool) -> SDE:
    equation = Equation(
        ("log_rate", "log_capacity"),
        form,
        True,
        name,
        gist=gist,
        guess=_capacity_guess,
        rate_effect="log_rate",
    )
    return _ready_made(equation, per_subject, sigma=sigma)


def logistic(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = rate · X (1 − X / capacity) dt + σ X dW, with the effects `log_rate` and `log_capacity`.

    It is always fitted through the filter.
    """
    form = Form(None, _value, general_drift=_logistic_drift)
    return _growth_curve("logistic", "logistic growth", form, sigma, per_subject)


def gompertz(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = rate · X log(capacity / X) dt + σ X dW, with the effects `log_rate` and `log_capacity`.

    log X is an Ornstein–Uhlenbeck process, so it is fitted through its exact transition.
    """
    linear = Linear(_towards_capacity, rate=0, logarithmic=True, from_rate=math.log)
    form = Form(None, _value, linear=linear, general_drift=_gompertz_drift)
    gist = "a pull towards a level on the log scale"
    return _growth_curve("gompertz", gist, form, sigma, per_subject)


def cir(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = (input − rate · X) dt + σ √X dW, for X > 0 (Cox, Ingersoll and Ross)."""
    form = Form(_reverting, _root)
    gist = f"{_LINEAR}, with a diffusion that grows as its square root"
    equation = Equation(("input", "rate"), form, True, "cir", gist=gist, rate_effect="rate")
    return _ready_made(equation, per_subject, sigma=sigma)


def ckls(
    sigma: float | None = None, gamma: float | None = None, *, per_subject: bool = True
) -> SDE:
    """dX = (intercept + slope · X) dt + σ X^γ dW, for X > 0 (Chan, Karolyi, Longstaff, Sanders).

    These are the paper's θ₁, θ₂, θ₃ and θ₄.
    """
    form = Form(_line, one, has_power=True)
    gist = f"{_LINEAR}, with a diffusion that is a power of it"
    equation = Equation(
        ("intercept", "slope"), form, True, "ckls", gist=gist, rate_effect="slope", explosive=True
    )
    return _ready_made(equation, per_subject, sigma=sigma, gamma=gamma)


def curve(
    knots: Sequence[float] | None = None,
    *,
    degree: int = 3,
    shapes: int | None = None,
    period: float | None = None,
    log: bool = False,
    sigma: float | None = None,
    levels: bool = True,
) -> SDE:
    """X(t) = m(t) + Σ θⱼ sⱼ(t) + σ W(t), where the mean m and the shapes sⱼ are splines.

    `statistics` learns them, and estimates the noise unless you give it. The effects are the
    weights θ. Several markers get a curve each, and share those. Beyond the times in the data a
    curve goes on in a straight line.

    Args:
        knots: the inner ones, on the paths' clock; with origin="first", on the time since then.
            [] gives a polynomial. None chooses them, and may also lower the degree.
        shapes: how many. As many as there are functions in the basis gives the full mixed
            model. None chooses.
        period: adds a cycle of this length, with one to three harmonics.
        log: whether all this holds for log X.
        sigma: 0 for no wandering.
        levels: whether subjects may be told apart by them. If not, each first value is taken
            as given, and only the changes from it count.
    """
    if knots is not None:
        if np.ndim(knots) != 1 or np.asarray(knots).dtype.kind not in "iuf":
            raise ValueError(
                f"`knots` must be a list of numbers, as in [4], but is {knots!r}. Dated paths "
                "count days from their earliest date."
            )
        inner = arguments.finite("knots", knots)
        if (np.diff(inner) <= 0).any():
            raise refusal(
                option("knots"),
                f" must be a list of increasing times, but is {inner.tolist()}. ",
                "Sort it and remove repeats.",
            )
        knots = inner.tolist()
    asked = Curve(
        None if knots is None else tuple(knots),
        arguments.whole("degree", degree, 0, _MOST_DEGREE),
        None if shapes is None else arguments.whole("shapes", shapes),
        None if period is None else arguments.number("period", period, above=0),
        arguments.switch("levels", levels),
    )
    log = arguments.switch("log", log)
    usual = {"log": False} | Curve(None, 3, None, None, True)._asdict()
    given = asked._asdict() | {"knots": knots, "log": log}
    settings = {name: value for name, value in given.items() if value != usual[name]}
    form = Form(None, _value if log else one, linear=Linear(_no_drift, logarithmic=log))
    gist = f"a smooth course{' on the log scale' * log}"
    gist += f", with a cycle of length {period:.4g}" if period else ""
    equation = Equation((SHAPES,), form, log, "curve", settings, gist=gist, curve=asked)
    return _ready_made(equation, False, sigma=sigma)


def names_where(can: Callable[[Equation], object]) -> list[str]:
    return [name for name in NAMES if can(globals()[name]().core.equation)]
