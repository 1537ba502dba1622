"""Any SDE, given by its drift and diffusion."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...base.settings import in_float64
from ...mixture.linalg import Array
from ..parameters import GAMMA, Values, sigma_in
from .form import Form
from .process import Guess, Process
from .substeps import in_substeps

NO_CODE = "This fit used a user-written SDE, and saved files hold no code. Pass it again as sde=."


@partial(jax.jit, static_argnums=0)
def _spreads(form: Form, times: Array, states: Array, effects: Array, gamma: Array) -> Array:
    def at(t: Array, x: Array, effects: Array, gamma: Array) -> Array:
        if len(x) > 1:
            return jnp.sqrt(jnp.diag(form.covariance(t, x, effects)))
        return jnp.abs(form.spread(t, x[0], gamma, effects))[None]

    return jax.vmap(jax.vmap(at), (0, 0, None, None))(times, states, effects, gamma)


@dataclass(frozen=True, kw_only=True)
class Diffusion(Process):
    """It is fitted by the Euler sums or by the sigma-point filter, and drawn in small steps."""

    code: Form | None

    @property
    def form(self) -> Form:
        if self.code is None:
            raise ValueError(NO_CODE)
        return self.code

    @property
    def has_code(self) -> bool:
        return self.code is not None

    @property
    def has_sums(self) -> bool:
        return self.code is None or self.code.basis is not None

    def linear_effects(self, method: str) -> tuple[str, ...]:
        return self.effects if method == "euler" else ()

    def guesses(self, values: Array, rates: Array, span: float, method: str) -> list[Guess]:
        return super().guesses(values, rates, span, method) if self.guess else []

    def arguments(self, p: Values, n: int) -> tuple[Float[Array, "n effects"], Array, Array]:
        """The effects, σ and γ of n subjects, as the `form` takes them."""
        *effects, sigma, gamma = (
            np.broadcast_to(each, n)
            for each in (*self.effects_in(p), sigma_in(p), p.get(GAMMA, 0.0))
        )
        return np.column_stack(effects), sigma, gamma

    def draw(self, rng: np.random.Generator, p: Values, times: Array, starts: Array) -> Array:
        x0, own = starts if self.size > 1 else starts[:, 0], self.arguments(p, len(starts))
        found = in_substeps(rng, self.form, self.positive, times, x0, *own)
        return found.reshape(*times.shape, self.size)

    def spreads(self, p: Values, times: Array, states: Array) -> Array:
        effects, sigma, gamma = self.arguments(p, times.shape[1])
        with in_float64():
            found = np.asarray(_spreads(self.form, times, states, effects, gamma))
        return sigma[:, None] * (found / states if self.logarithmic else found)

    def unit_spreads(self, times: Array, values: Array, gamma: float) -> Array:
        with in_float64():
            found = np.asarray(jax.vmap(self.form.spread, (0, 0, None))(times, values, gamma))
        return np.nan_to_num(found / values if self.logarithmic else found)


def diffusion_of(process: Process) -> Diffusion:
    """What acts on each marker, for methods that need its drift and diffusion."""
    if not isinstance(process.scalar, Diffusion):
        raise ValueError(f"{process.name or 'This process'} is given by no drift and diffusion.")
    return process.scalar
