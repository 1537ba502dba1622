"""The process of `SDE.general`, which gets exact steps if its functions prove linear."""

import math
from dataclasses import dataclass
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...base.settings import in_float64, outside_any_trace
from ...mixture import linalg
from ...mixture.linalg import Array
from ..parameters import Values, sigma_in
from .degrees import degree
from .diffusion import Diffusion
from .form import Form
from .process import Guess, LinearSystem

_BATCH = 1024  # Sets of effects in a compiled call, so that one size serves all.


@cache
def _offset_effects(form: Form, state: tuple[int, ...], count: int) -> tuple[int, ...] | None:
    """The places of the effects that only add to the drift, each in proportion. None unless the
    drift is linear in a state of that shape, the diffusion is free of it, and neither holds t."""
    arguments, functions = (
        (0.0, np.zeros(state), [0.0] * count),
        (form.velocity, form.general_shape),
    )
    try:
        with outside_any_trace(), in_float64(), jax.disable_jit():
            drift, diffusion = (jax.make_jaxpr(each)(*arguments).jaxpr for each in functions)  # type: ignore[arg-type]
    except (TypeError, ValueError, IndexError, KeyError):  # They are for another state.
        return None

    def is_linear_with(places: list[int]) -> bool:
        given = [math.inf, 1, *(int(j in places) for j in range(count))]
        return degree(drift, given) <= 1 and not degree(diffusion, given)

    found: list[int] = []
    for j in range(count):
        found += [j] * is_linear_with([*found, j])
    return tuple(found) if is_linear_with(found) else None


@partial(jax.jit, static_argnums=(0, 1, 2))
def _coefficients(
    form: Form, state: tuple[int, ...], linear: tuple[int, ...], effects: Float[Array, "n effects"]
) -> Float[Array, "k columns n"]:
    """The drift's slopes in the state, and in the linear effects; its value at 0; and GGᵀ."""

    def of(own: Array) -> Array:
        x, t, k = jnp.zeros(state), jnp.zeros(()), math.prod(state)
        in_state, in_effects = jax.jacfwd(form.velocity, (1, 2))(t, x, own)
        covariance = form.covariance(t, x, own) if state else form.spread(t, x, 0.0, own) ** 2
        columns = (
            in_state,
            in_effects[..., np.array(linear, int)],
            form.velocity(t, x, own),
            covariance,
        )
        return jnp.hstack([each.reshape(k, each.size // k) for each in columns])

    return jax.vmap(of, out_axes=-1)(effects)


@dataclass(frozen=True, kw_only=True)
class General(Diffusion):
    joint: bool = True

    @property
    def _state(self) -> tuple[int, ...]:
        return (self.markers,) if self.coordinates else ()

    @property
    def _linear(self) -> tuple[int, ...] | None:
        if self.positive or self.code is None:
            return None
        return _offset_effects(self.code, self._state, len(self.effects))

    @property
    def is_linear(self) -> bool:
        return self._linear is not None

    def linear_effects(self, method: str) -> tuple[str, ...]:
        return tuple(self.effects[j] for j in self._linear or () if method == "exact")

    def guesses(self, values: Array, rates: Array, span: float, method: str) -> list[Guess]:
        """Under a coupling of the wrong sign, linear effects lose their spread and never regain it.
        So each other effect is also tried with the other sign."""
        (given,), linear = super().guesses(values, rates, span, method), self.linear_effects(method)
        signs = 1 - 2 * np.eye(len(self.effects))
        turned = (
            own
            for word, own in zip(self.effects, signs, strict=True)
            if linear and word not in linear
        )
        return [given, *(given._replace(effects=list(own * given.effects)) for own in turned)]

    def system(self, p: Values) -> LinearSystem:
        if (linear := self._linear) is None:
            return super().system(p)
        effects, k = self.effects_in(p), self.size
        others = linalg.stack([0.0 if j in linear else each for j, each in enumerate(effects)])
        find, flat = (
            partial(_coefficients, self.form, self._state, linear),
            others.reshape(-1, len(effects)),
        )
        if linalg.namespace(flat) is jnp:
            rows = find(flat)
        else:
            batches = np.resize(flat, (-(-len(flat) // _BATCH), _BATCH, len(effects)))
            with outside_any_trace(), in_float64():
                rows = np.concatenate(list(map(find, batches)), -1)[..., : len(flat)]
        rows = rows.reshape(*rows.shape[:2], *others.shape[:-1])
        offset = [
            sum((row[k + a] * effects[j] for a, j in enumerate(linear)), row[-k - 1])
            for row in rows
        ]
        covariance = [[sigma_in(p) ** 2 * entry for entry in row[-k:]] for row in rows]
        return LinearSystem([list(row[:k]) for row in rows], offset, covariance)
