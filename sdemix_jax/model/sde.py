"""`SDE`: the equation that every subject follows, as users see it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base import arguments
from ..base.notes import Phrase, refusal
from ..base.settings import in_float64
from ..mixture.linalg import Array
from .descriptions import described, require_values, shown_parameters
from .model import Model
from .parameters import GAMMA, LOG_SIGMA, SIGMA
from .processes.diffusion import Diffusion, diffusion_of
from .processes.form import Form, Function, effect_names, output_shape
from .processes.process import Process
from .user_functions import at_rough_values, general_process, linear_process, rough_values


class SDE:
    """dX = (φᵀ b(t, X) + a(t, X)) dt + sigma · σ(t, X) dW, with φ particular to each subject.

    Args:
        basis: b, a JAX function of scalars `(t, x)` that returns one number per effect.
        diffusion: σ, likewise, returning one number.
        offset: a, likewise; zero if left out.
        names: of the effects.
        sigma: a factor on σ. None has `statistics` estimate it.
        per_subject: whether what is estimated differs between subjects.
        positive: whether X stays above 0. By default, true if σ is undefined below 0.

    `statistics(sde, paths).sde` is the SDE as estimated; see its `.parameters`.
    """

    core: Model

    def __init__(
        self,
        basis: Function,
        diffusion: Function,
        offset: Function | None = None,
        names: Sequence[str] | None = None,
        *,
        sigma: float | None = 1.0,
        per_subject: bool = False,
        positive: bool | None = None,
    ) -> None:
        d = _output_size("basis", basis, single=False)
        _output_size("diffusion", diffusion)
        if offset is not None:
            _output_size("offset", offset)
        positive = _needs_positive(diffusion) if positive is None else bool(positive)
        form = Form(basis, diffusion, offset)
        process = Diffusion(effects=effect_names(names, d), code=form, positive=positive)
        self.core = Model.of(process, bool(per_subject), sigma=check_parameter("sigma", sigma))

    @classmethod
    def general(
        cls,
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        effects: Mapping[str, float],
        *,
        sigma: float | None = 1.0,
        positive: bool = False,
        observe: Callable[..., Any] | None = None,
        inputs: Sequence[str] | str | None = None,
        start: Any = None,
    ) -> "SDE":
        """dX = drift(t, X, p) dt + sigma · diffusion(t, X, p) dW.

        If the drift is linear in X, the diffusion is free of X, and neither holds t, then steps are
        exact and `stationary=True` can be used. Any other is fitted through the filter. A dose into
        compartment j adds its amount to the j-th coordinate.

        Args:
            drift, diffusion: JAX functions of `(t, x, p)`, where `p` maps the effects' names to
                numbers. `x` is a number, or a vector if the paths are. For a vector, the diffusion
                is a matrix, or a diagonal, or one number for all coordinates.
            effects: a rough value for each, to start from. Effects are normal within a component,
                so make a positive one a logarithm, and name it `log_…`.
            sigma: a factor on the diffusion. None has `statistics` estimate it, and 0 is no
                wandering.
            positive: whether X stays above 0.
            observe: a function of `(t, x, p)` that gives the markers. All of x is then hidden, and
                has as many coordinates as `drift` returns.
            inputs: covariates, which appear in `p` at their latest value.
            start: X at the first dose or point, or a function of `p` that gives it. With `observe`
                it is otherwise 0, or for a linear SDE its equilibrium.
        """
        rough = rough_values(effects)
        if not all(map(callable, (drift, diffusion, observe or drift))):
            raise TypeError("`drift`, `diffusion` and `observe` must be functions of (t, x, p).")
        functions = {"drift": drift, "diffusion": diffusion, "observe": observe, "start": start}
        process = general_process(functions, rough, arguments.distinct(inputs), bool(positive))
        return as_sde(Model.of(process, sigma=check_parameter("sigma", sigma, process)))

    @classmethod
    def linear(
        cls,
        matrix: Any,
        diffusion: Any,
        effects: Mapping[str, float],
        *,
        offset: Any = None,
        observe: Any = None,
        inputs: Mapping[str, Any] | None = None,
        start: Any = None,
        sigma: float | None = 1.0,
    ) -> "SDE":
        """dX = (A X + b + B u) dt + sigma · L dW, of which H X is measured. Its steps are exact.

        Each piece is a JAX function of `p`, which maps the effects' names to numbers; or it is
        constant. A dose into compartment j adds its amount to the j-th coordinate.

        Args:
            matrix, offset: A and b.
            diffusion: L, or its diagonal, or one number. None or 0 is no wandering.
            effects, sigma: as for `SDE.general`.
            observe: H, with a row for each marker. Left out, the markers are the first coordinates.
            inputs: for each covariate in u, its column of B. Each value holds until the next.
            start: X at the first dose or point. With `observe`, or with doses into a hidden state
                before the first point, it is otherwise in equilibrium; or 0 if there is none.
        """
        rough = rough_values(effects)
        pieces = {"matrix": matrix, "diffusion": diffusion, "offset": offset}
        process = linear_process(pieces | {"observe": observe, "start": start}, rough, inputs)
        nudged = {name: value + 0.1 for name, value in rough.items()}  # One may be 0 by chance.
        wanders = diffusion is not None and at_rough_values("diffusion", diffusion, nudged).any()
        sigma = check_parameter("sigma", sigma, process) if wanders else 0.0
        return as_sde(Model.of(process, sigma=sigma))

    @property
    def names(self) -> tuple[str, ...]:
        """Of the effects; for an estimated SDE, of all that differs between subjects."""
        return self.core.names

    @property
    def positive(self) -> bool:
        return self.core.process.positive

    @property
    def per_subject(self) -> bool:
        return self.core.per_subject

    def basis(self, t: Array, x: Array) -> Array:
        """b(t, x), shape (d,). For a curve, the slopes of its shapes on the model's scale."""
        process = self.core.process
        return self._slopes(t)[..., 1:] if process.is_curve else diffusion_of(process).form.b(t, x)

    def offset(self, t: Array, x: Array) -> Array:
        """a(t, x). For a curve, the slope of its mean."""
        process = self.core.process
        return self._slopes(t)[..., 0] if process.is_curve else diffusion_of(process).form.a(t, x)

    def _slopes(self, t: Array) -> Array:
        require_values(self.core, "Its drift")
        process = self.core.process
        assert process.courses is not None
        slopes = process.courses.columns(t - (self.core.origin or 0.0), slope=True)
        return slopes if process.coordinates else slopes[..., 0, :]

    def diffusion(self, t: Array, x: Array) -> Array:
        """The whole diffusion coefficient; shape (n,) if it was estimated for each subject."""
        require_values(self.core, "Its diffusion")
        values, process = self.core.parameters.values(), self.core.process
        if LOG_SIGMA in self.core.parameters.random:
            raise ValueError(
                "sigma differs between subjects here. Take `log_sigma` from fit.effects()."
            )
        if process.is_curve:
            return values[SIGMA] * (x if process.logarithmic else 1.0)
        return values[SIGMA] * diffusion_of(process).form.spread(t, x, values.get(GAMMA, 0.0))

    @property
    def parameters(self) -> dict[str, Any]:
        """The diffusion parameters, shared effects, and the sd of any measurement noise.

        Each is a number, a Series by subject, or None if it is still to be estimated.
        """
        return shown_parameters(self.core)

    def __repr__(self) -> str:
        return described(self.core)


def as_sde(model: Model) -> SDE:
    sde = object.__new__(SDE)
    sde.core = model
    return sde


def check_parameter(name: str, value: Any, process: Process | None = None) -> float | None:
    """σ may be 0, unless the equation is one that the Euler sums might take."""
    if value is None:
        return None
    try:
        if process and (process.joint or process.is_linear) and arguments.number(name, value) == 0:
            return 0.0
        return arguments.number(name, value, above=0 if name == "sigma" else -np.inf)
    except ValueError as error:
        remedy = Phrase("Give None", "Leave it out")
        raise refusal(f"{error} ", remedy, " to have it estimated.") from None


def require_sde(sde: object) -> SDE:
    if not isinstance(sde, SDE):
        raise TypeError(
            f"`sde` must be an SDE, but is {type(sde).__name__}. "
            "Call a ready-made one, as in sdes.brownian(), or make your own with SDE(...)."
        )
    return sde


def _output_size(name: str, function: Function, single: bool = True) -> int:
    shape = output_shape(name, function, "two scalars (t, x)", (), ())
    size = int(np.prod(shape))
    if len(shape) > 1 or size == 0 or (single and size != 1):
        wanted = "one number" if single else "one number for each effect"
        raise ValueError(f"`{name}` returns shape {shape}. It must return {wanted}.")
    return size


def _needs_positive(diffusion: Function) -> bool:
    with in_float64():
        near, far, above = (
            diffusion(jnp.asarray(1.0), jnp.asarray(x)) for x in (-1e-9, -2.0, 1e-9)
        )
        return bool(np.isnan(near) & np.isnan(far) & np.isfinite(above))
