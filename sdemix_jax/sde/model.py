"""The equation that every subject follows."""

import copy
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..data import arguments
from ..mixture.linalg import Array
from ..mixture.statistics import effect_names

Function = Callable[[Array, Array], Any]


@dataclass(frozen=True)
class Form:
    """An SDE's functions without its numbers: the key under which code is compiled.

    The diffusion is sigma · shape(t, x), times x^gamma if `has_power`.
    """

    basis: Function = field(compare=False)
    shape: Function = field(compare=False)
    offset: Function | None = field(compare=False, default=None)
    has_power: bool = False
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def b(self, t: Array, x: Array) -> Array:
        return jnp.atleast_1d(jnp.asarray(self.basis(t, x), float))

    def a(self, t: Array, x: Array) -> Array:
        return jnp.asarray(0.0 if self.offset is None else self.offset(t, x), float).reshape(())

    def spread(self, t: Array, x: Array, gamma: Array) -> Array:
        """The diffusion at sigma = 1."""
        shape = jnp.asarray(self.shape(t, x), float).reshape(())
        return shape * jnp.exp(gamma * jnp.log(x)) if self.has_power else shape

    def drift(self, t: Array, x: Array, effect: Array) -> tuple[Array, Array]:
        """The drift and its slope in x."""
        return jax.jvp(lambda x: (effect * self.b(t, x)).sum() + self.a(t, x), (x,), (1.0,))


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

    _name: str | None = None  # Of a ready-made SDE.
    _rate: float | None = None  # Of an Ornstein–Uhlenbeck process whose rate is known.
    _method = "euler"
    _noise = 0.0
    _population: Any = None  # What the exact method fitted each subject's likelihood around.
    _subjects: tuple[Any, ...] = ()  # Whom per-subject parameters belong to.
    _estimated: tuple[str, ...] = ()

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
        self._form = Form(basis, diffusion, offset)
        self._values: dict[str, Any] = {"sigma": check_parameter("sigma", sigma)}
        self.names = effect_names(names, d)
        self.per_subject = bool(per_subject)
        self.positive = _needs_positive(diffusion) if positive is None else bool(positive)

    def basis(self, t: Array, x: Array) -> Array:
        """b(t, x), shape (d,)."""
        return self._form.b(t, x)

    def offset(self, t: Array, x: Array) -> Array:
        """a(t, x)."""
        return self._form.a(t, x)

    def diffusion(self, t: Array, x: Array) -> Array:
        """The whole diffusion coefficient; shape (n,) if it was estimated for each subject."""
        self._require_values("Its diffusion")
        return self._values["sigma"] * self._form.spread(t, x, self._values.get("gamma", 0.0))

    @property
    def parameters(self) -> dict[str, Any]:
        """The diffusion parameters, and the sd of measurement noise if there is any.

        Each is a number, a Series by subject, or None if it is still to be estimated.
        """
        index = pd.Index(self._subjects, name="subject")
        values = {
            name: pd.Series(value, index, name=name) if np.ndim(value) else value
            for name, value in self._values.items()
        }
        return values | (
            {"noise": self._noise} if self._noise or "noise" in self._estimated else {}
        )

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if value is None:
                return "None"
            return f"{value.min():.4g} to {value.max():.4g}" if np.ndim(value) else f"{value:.4g}"

        values = self.parameters | ({} if self._rate is None else {"rate": self._rate})
        listed = ", ".join(f"{name}={shown(value)}" for name, value in values.items())
        return f"{self._name or 'SDE'}({listed})"

    def _with(self, **changes: Any) -> "SDE":
        new = copy.copy(self)
        vars(new).update(changes)
        return new

    def _require_values(self, what: str) -> None:
        if unknown := [name for name, value in self._values.items() if value is None]:
            raise ValueError(
                f"{what} needs a value for {' and '.join(unknown)}, which {self!r} lacks. "
                "Give it when you make the SDE, or use the estimated one, `stats.sde`."
            )

    def _for(self, subjects: tuple[Any, ...]) -> "SDE":
        """For other subjects. Values estimated per subject carry over by name, or are dropped."""
        position = {name: i for i, name in enumerate(self._subjects)}
        index = [position[name] for name in subjects if name in position]
        values = {
            name: value
            if not np.ndim(value)
            else value[index]
            if len(index) == len(subjects)
            else None
            for name, value in self._values.items()
        }
        return self._with(_values=values, _subjects=subjects)

    def _arrays(self, n: int) -> tuple[Array, Array]:
        """sigma and gamma for each of n subjects."""
        return np.zeros(n) + self._values["sigma"], np.zeros(n) + self._values.get("gamma", 0.0)


def check_parameter(name: str, value: Any) -> float | None:
    if value is None:
        return None
    try:
        return arguments.number(name, value, above=0 if name == "sigma" else -np.inf)
    except ValueError as error:
        raise ValueError(f"{error} Give None to have it estimated.") from None


def require_sde(sde: object) -> SDE:
    if not isinstance(sde, SDE):
        raise TypeError(
            f"`sde` must be an SDE, but is {type(sde).__name__}. "
            "Call a ready-made one, as in sdes.brownian(), or make your own with SDE(...)."
        )
    return sde


def _output_size(name: str, function: Function, single: bool = True) -> int:
    try:
        with jax.enable_x64(True):
            scalar = jax.ShapeDtypeStruct((), float)
            shape = jax.eval_shape(
                lambda t, x: jnp.asarray(function(t, x), float), scalar, scalar
            ).shape
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"`{name}` must be a JAX function of two scalars (t, x). Write it with jax.numpy, "
            f"and with jnp.where in place of `if`. It raised: {str(error).splitlines()[0]}"
        ) from error
    size = int(np.prod(shape))
    if len(shape) > 1 or size == 0 or (single and size != 1):
        wanted = "one number" if single else "one number for each effect"
        raise ValueError(f"`{name}` returns shape {shape}. It must return {wanted}.")
    return size


def _needs_positive(diffusion: Function) -> bool:
    with jax.enable_x64(True):
        near, far, above = (
            diffusion(jnp.asarray(1.0), jnp.asarray(x)) for x in (-1e-9, -2.0, 1e-9)
        )
        return bool(np.isnan(near) & np.isnan(far) & np.isfinite(above))
