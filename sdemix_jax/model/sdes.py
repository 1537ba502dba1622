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
from ..base.wording import counted
from ..mixture.linalg import Array
from .catalogue import NAMES
from .model import Model
from .parameters import exponential
from .processes import compartments as _compartments
from .processes import coupled as _coupled
from .processes import oscillator as _oscillator
from .processes.curve import SHAPES, Curve
from .processes.diffusion import Diffusion
from .processes.form import Form, one
from .processes.linear import LinearSDE
from .processes.process import Entries, Guess, Process
from .processes.splines import CurveRequest
from .processes.timing import NO_BEND, spelled_timing, timing_words
from .sde import SDE, as_sde, check_parameter

__all__ = list(NAMES)


_LINEAR = "a drift that is linear in the value"
_PUSHED = "a pull towards levels, in markers that push each other"
_MOST_DEGREE = 5


def _ready_made(process: Process, per_subject: bool, **values: Any) -> SDE:
    """Processes made alike share a key, and so their compiled code."""
    process = replace(process, logarithmic=process.positive)
    if isinstance(process, Diffusion):
        process = replace(process, code=replace(process.form, key=str(process.key)))
    checked = {name: check_parameter(name, value, process) for name, value in values.items()}
    return as_sde(Model.of(process, bool(per_subject), **checked))


def _value(t: Any, x: Any) -> Any:
    return x


def _reverting(t: Any, x: Any) -> list[Any]:
    return [1.0, -x]


# These are not closures, so that SDEs and their fits can be pickled.
def _steady(rate: float, effects: Entries, sigma: Array) -> tuple[Array, Array]:
    return effects[0], rate


def _steady_in_logs(effects: Entries, sigma: Array) -> tuple[Array, Array]:
    return effects[0] - sigma**2 / 2, 0.0


def _input_and_rate(effects: Entries, sigma: Array) -> tuple[Array, Array]:
    return effects[0], effects[1]


def _pull(rate: float, t: Any, x: Any) -> Any:
    return -rate * x


def _towards_level(effects: Entries, sigma: Array) -> tuple[Array, Array]:
    rate = exponential(effects[1])
    return rate * effects[0], rate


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


def _towards_capacity(effects: Entries, sigma: Array) -> tuple[Array, Array]:
    rate = exponential(effects[0])
    return rate * effects[1] - sigma**2 / 2, rate


def _root(t: Any, x: Any) -> Any:
    return jnp.sqrt(x)


def _line(t: Any, x: Any) -> list[Any]:
    return [1.0, x]


def brownian(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = drift dt + σ dW."""
    process = LinearSDE(
        name="brownian",
        effects=("drift",),
        code=Form(one, one),
        coefficients=partial(_steady, 0.0),
        gist="a steady drift",
    )
    return _ready_made(process, per_subject, sigma=sigma)


def geometric(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = growth · X dt + σ X dW, for X > 0."""
    process = LinearSDE(
        name="geometric",
        effects=("growth",),
        code=Form(_value, _value),
        coefficients=_steady_in_logs,
        positive=True,
        gist="a steady drift on the log scale",
    )
    return _ready_made(process, per_subject, sigma=sigma)


def ornstein_uhlenbeck(
    sigma: float | None = None, *, rate: float | None = None, per_subject: bool = False
) -> SDE:
    """dX = (input − rate · X) dt + σ dW, which settles around input / rate.

    If `rate` is given, all subjects share it and `input` is the only effect.
    """
    process = LinearSDE(
        name="ornstein_uhlenbeck",
        effects=("input", "rate"),
        code=Form(_reverting, one),
        coefficients=_input_and_rate,
        rate=1,
        rate_effect="rate",
        gist=_LINEAR,
    )
    if rate is not None:
        known = arguments.number("rate", rate)
        process = replace(
            process,
            effects=("input",),
            code=Form(one, one, partial(_pull, known)),
            coefficients=partial(_steady, known),
            rate=None,
            rate_effect=None,
            settings={"rate": known},
        )
    return _ready_made(process, per_subject, sigma=sigma)


def mean_reverting(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = rate · (level − X) dt + σ dW, with the effects `level` and `log_rate`.

    It has no Euler sums, so by default it is fitted through its exact transition.
    """
    process = LinearSDE(
        name="mean_reverting",
        effects=("level", "log_rate"),
        code=Form(None, one, general_drift=_level_drift),
        coefficients=_towards_level,
        rate=1,
        from_rate=math.log,
        rate_effect="log_rate",
        guess=_level_guess,
        gist="a pull towards a level",
    )
    return _ready_made(process, per_subject, sigma=sigma)


def logistic(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = rate · X (1 − X / capacity) dt + σ X dW, with the effects `log_rate` and `log_capacity`.

    It is always fitted through the filter.
    """
    process = Diffusion(
        name="logistic",
        effects=("log_rate", "log_capacity"),
        code=Form(None, _value, general_drift=_logistic_drift),
        positive=True,
        rate_effect="log_rate",
        guess=_capacity_guess,
        gist="logistic growth",
    )
    return _ready_made(process, per_subject, sigma=sigma)


def gompertz(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = rate · X log(capacity / X) dt + σ X dW, with the effects `log_rate` and `log_capacity`.

    log X is an Ornstein–Uhlenbeck process, so it is fitted through its exact transition.
    """
    process = LinearSDE(
        name="gompertz",
        effects=("log_rate", "log_capacity"),
        code=Form(None, _value, general_drift=_gompertz_drift),
        positive=True,
        rate_effect="log_rate",
        guess=_capacity_guess,
        coefficients=_towards_capacity,
        rate=0,
        from_rate=math.log,
        gist="a pull towards a level on the log scale",
    )
    return _ready_made(process, per_subject, sigma=sigma)


def cir(sigma: float | None = None, *, per_subject: bool = False) -> SDE:
    """dX = (input − rate · X) dt + σ √X dW, for X > 0 (Cox, Ingersoll and Ross)."""
    process = Diffusion(
        name="cir",
        effects=("input", "rate"),
        code=Form(_reverting, _root),
        positive=True,
        rate_effect="rate",
        gist=f"{_LINEAR}, with a diffusion that grows as its square root",
    )
    return _ready_made(process, per_subject, sigma=sigma)


def ckls(
    sigma: float | None = None, gamma: float | None = None, *, per_subject: bool = True
) -> SDE:
    """dX = (intercept + slope · X) dt + σ X^γ dW, for X > 0 (Chan, Karolyi, Longstaff, Sanders).

    These are the paper's θ₁, θ₂, θ₃ and θ₄.
    """
    process = Diffusion(
        name="ckls",
        effects=("intercept", "slope"),
        code=Form(_line, one, has_power=True),
        positive=True,
        rate_effect="slope",
        explosive=True,
        gist=f"{_LINEAR}, with a diffusion that is a power of it",
    )
    return _ready_made(process, per_subject, sigma=sigma, gamma=gamma)


def curve(
    knots: Sequence[float] | None = None,
    *,
    degree: int = 3,
    shapes: int | None = None,
    period: float | None = None,
    log: bool = False,
    sigma: float | None = None,
    levels: bool = True,
    timing: Sequence[str] | str | None = None,
    by_timing: bool = True,
    reverts: bool | None = None,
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
        timing: "shift", or ["shift", "pace"], puts each subject on a clock of its own. The effects
            are `shift`, in units of time, and `log_pace`. With a `period`, only the cycle moves.
        by_timing: whether groups may differ in timing alone.
        reverts: whether the wandering is pulled back to the course, at the shared `log_rate`, so
            that residuals are correlated but bounded. None chooses, for long paths.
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
    asked = CurveRequest(
        None if knots is None else tuple(knots),
        arguments.whole("degree", degree, 0, _MOST_DEGREE),
        None if shapes is None else arguments.whole("shapes", shapes),
        None if period is None else arguments.number("period", period, above=0),
        arguments.switch("levels", levels),
        timing_words(timing),
        None if reverts is None else arguments.switch("reverts", reverts),
    )
    if asked.reverts and (np.array_equal(sigma, 0) or not asked.levels):  # type: ignore[arg-type]
        problem = " needs wandering, and levels to return to. Leave out "
        raise refusal(
            option("reverts", True),
            problem,
            option("sigma", 0),
            " and ",
            option("levels", False),
            ".",
        )
    if asked.timing and not (asked.degree > 1 or asked.period or (asked.degree and knots != [])):
        raise refusal(NO_BEND)
    log = arguments.switch("log", log)
    usual = CurveRequest(None, 3, None, None, True)._asdict()
    usual |= {"log": False, "timing": None, "by_timing": True}
    given = asked._asdict() | {"knots": knots, "log": log, "timing": spelled_timing(asked.timing)}
    given["by_timing"] = arguments.switch("by_timing", by_timing)
    settings = {name: value for name, value in given.items() if value != usual[name]}
    gist = f"a smooth course{' on the log scale' * log}"
    gist += f", with a cycle of length {period:.4g}" if period else ""
    process = Curve(
        name="curve",
        effects=(SHAPES, *asked.timing),
        positive=log,
        settings=settings,
        gist=gist,
        request=asked,
    )
    return _ready_made(process, False, sigma=sigma)


def compartments(number: int = 1, *, oral: bool = False, sigma: float | None = 0) -> SDE:
    """A drug's concentration in the central of one to three compartments, after the paths' doses.

    The effects are `log_clearance`, `log_volume`, any `log_absorption`, and for each further
    compartment `log_flow2` and `log_volume2`, and so on. Errors add, or multiply under
    family="lognormal".

    Args:
        oral: whether compartment 1 is a gut, which drains into the central one. That is then 2.
        sigma: of any wandering about the course. None has it estimated.
    """
    number, oral = arguments.whole("number", number, 1, 3), arguments.switch("oral", oral)
    process = _compartments.Compartments(
        name="compartments",
        effects=_compartments.effects_of(number, oral),
        number=number,
        oral=oral,
        settings={"number": number, "oral": oral},
        gist=f"its doses through {counted(number, 'compartment')}{', after absorption' * oral}",
    )
    return _ready_made(process, False, sigma=sigma)


def oscillator(sigma: float | None = None) -> SDE:
    """A damped swing about a `level`, with the effects `log_period` and `log_damping` too.

    Chance pushes its hidden velocity, and keeps it swinging with the variance σ² / (4 damping).
    With sigma=0 the swing only fades, and the first `velocity` is a fourth effect.
    """
    is_still = np.array_equal(sigma, 0)  # type: ignore[arg-type]
    effects = _oscillator.LEVEL, _oscillator.PERIOD, _oscillator.DAMPING
    process = _oscillator.Oscillator(
        name="oscillator",
        effects=(*effects, *[_oscillator.VELOCITY] * is_still),
        settings={"sigma": 0} if is_still else {},
        gist="a damped swing about a level",
    )
    return _ready_made(process, False, sigma=sigma)


def coupled(sigma: float | None = None) -> SDE:
    """Markers that return to their levels, and push each other.

    For the markers a and b the effects are `level_a`, `level_b`, `log_rate_a`, `log_rate_b`,
    `b_on_a`, which is b's coefficient in a's drift, and `a_on_b`. In `random`, the words "level",
    "log_rate" and "coupling" stand for all of their kind. A `sigma` that is given holds for all
    markers. Otherwise each has its own.
    """
    process = _coupled.Coupled(name="coupled", effects=_coupled.WORDS, gist=_PUSHED)
    given = check_parameter("sigma", sigma, process)
    process = replace(process, settings={} if given is None else {"sigma": given})
    return _ready_made(process, False, sigma=sigma)


def names_where(can: Callable[[Process], object]) -> list[str]:
    return [name for name in NAMES if can(globals()[name]().core.process)]
