"""The process of `SDE.general` and `SDE.linear`, which gets exact steps if it proves linear.

With `observe`, all of the user's x is hidden, and the markers are further coordinates before it.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...base.settings import in_float64, outside_any_trace
from ...base.wording import counted, listing
from ...data.schedule import Pushes
from ...mixture import linalg
from ...mixture.linalg import Array
from ..parameters import LOG_SIGMA, SIGMA, Values, effect, sigma_in
from .degrees import degree
from .diffusion import Diffusion
from .form import Form, output_shape
from .linear import in_exact_steps
from .process import Entries, Guess, LinearSystem, Process
from .responses import Drive
from .substeps import in_substeps

_BATCH = 1024  # Sets of effects in a compiled call, so that one size serves all.


class _Sizes(NamedTuple):
    state: tuple[int, ...]  # The shape of x.
    effects: int
    inputs: int


@cache
def _offset_effects(form: Form, sizes: _Sizes) -> tuple[int, ...] | None:
    """The places of the effects that only add to the drift, the start and what is observed, each in
    proportion. None unless the drift is linear in x and the inputs, what is observed is linear in
    x, the diffusion is free of both, and none holds t."""
    arguments = 0.0, np.zeros(sizes.state), [0.0] * (sizes.effects + sizes.inputs)
    functions = form.velocity, form.general_shape, *filter(None, (form.observe, form.start))
    try:
        with outside_any_trace(), in_float64(), jax.disable_jit():
            drift, diffusion, *others = (jax.make_jaxpr(f)(*arguments).jaxpr for f in functions)  # type: ignore[arg-type]
    except (TypeError, ValueError, IndexError, KeyError):  # They are for another state.
        return None

    def is_linear_with(places: list[int], input_degree: int = 0) -> bool:
        given = [math.inf, 1, *(int(j in places) for j in range(sizes.effects))]
        undriven = [*given, *[math.inf] * sizes.inputs]
        degrees = degree(drift, [*given, *[input_degree] * sizes.inputs])
        degrees = max([degrees, *(degree(each, undriven) for each in others)])
        return degrees <= 1 and not degree(diffusion, undriven)

    found: list[int] = []
    for j in range(sizes.effects):
        found += [j] * is_linear_with([*found, j])
    return tuple(found) if is_linear_with([], 1) else None


class _Pieces(NamedTuple):
    """dx = (matrix · x + offset + columns · inputs) dt + …, seen as shown · x + seen_offset."""

    matrix: Array
    covariance: Array  # At σ = 1.
    shown: Array
    offset: Array  # This and the rest may hold linear effects.
    columns: Array
    seen_offset: Array
    start: Array


def _unobserved(t: Array, x: Array, effects: Array) -> Array:
    return jnp.zeros(0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _pieces_and_slopes(
    form: Form, sizes: _Sizes, linear: tuple[int, ...], effects: Float[Array, "n effects"]
) -> tuple[_Pieces, _Pieces]:
    """And their slopes in the linear effects, along the axis before the last."""
    x, t, k = jnp.zeros(sizes.state), jnp.zeros(()), math.prod(sizes.state)
    observe = form.observe or _unobserved

    def of(effects: Array) -> _Pieces:
        own = jnp.r_[effects, jnp.zeros(sizes.inputs)]
        in_state, in_others = jax.jacfwd(form.velocity, (1, 2))(t, x, own)
        covariance = form.covariance(t, x, own) if x.ndim else form.spread(t, x, 0.0, own) ** 2
        return _Pieces(
            in_state.reshape(k, k),
            covariance.reshape(k, k),
            jax.jacfwd(observe, 1)(t, x, own).reshape(-1, k),
            form.velocity(t, x, own).reshape(k),
            in_others.reshape(k, -1)[:, sizes.effects :],
            observe(t, x, own),
            (form.start(t, x, own) if form.start else x).reshape(k),
        )

    def with_slopes(effects: Array) -> tuple[_Pieces, _Pieces]:
        def moved(changes: Array) -> _Pieces:
            return of(effects + changes @ np.eye(sizes.effects)[list(linear)])

        return of(effects), jax.jacfwd(moved)(jnp.zeros(len(linear)))

    return jax.vmap(with_slopes, out_axes=-1)(effects)


@partial(jax.jit, static_argnums=0)
def _observed(form: Form, times: Array, states: Array, effects: Array) -> Array:
    assert form.observe is not None
    return jax.vmap(jax.vmap(form.observe))(times, states, effects)


def _dot(a: Entries, b: Entries) -> Array:
    return sum(map(operator.mul, a, b))


@dataclass(frozen=True, kw_only=True)
class General(Diffusion):
    joint: bool = True
    states: int = 0  # How many x has, unless those are just the markers.

    @property
    def _is_observed(self) -> bool:
        return self.code is not None and self.code.observe is not None

    @property
    def _sizes(self) -> _Sizes:
        k = self.states or self.markers
        return _Sizes((k,) if k > 1 else (), len(self.effects), len(self.inputs))

    @property
    def hidden_names(self) -> tuple[str, ...]:
        first = 0 if self._is_observed else self.markers
        return tuple(f"x{j + 1}" for j in range(first, self.states))

    @property
    def dose_compartments(self) -> int:
        return math.prod(self._sizes.state)

    @property
    def _linear(self) -> tuple[int, ...] | None:
        if self.positive or self.code is None:
            return None
        return _offset_effects(self.code, self._sizes)

    @property
    def is_linear(self) -> bool:
        return self._linear is not None

    @cached_property
    def rests(self) -> bool:
        """As its rough effects tell."""
        if not (self.has_own_start and self.is_linear and self.guess) or self.form.start:
            return False
        rough = zip(map(effect, self.effects), self.guess(None, 0.0).effects, strict=True)
        return bool(self.settles({SIGMA: 0.0, LOG_SIGMA: 0.0, **dict(rough)}))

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

    def require_suits(self, coordinates: tuple[str, ...]) -> None:
        if not self.has_code:
            return
        m, form, k = len(coordinates) or 1, self.form, self.states
        if k > 0 and not form.observe and k < m:
            raise ValueError(
                f"This SDE has {counted(k, 'state')}, and the paths have {m} markers. Read fewer, "
                "or say how they follow from the state with `observe`."
            )
        state = f"a vector of {listing(coordinates)}" if coordinates else "one number"
        state, k = (f"a vector of {k}" if k > 1 else "one number", k) if k else (state, m)
        shapes = (), (k,) if k > 1 else (), (len(self.effects) + len(self.inputs),)
        functions = {"drift": form.general_drift, "diffusion": form.general_shape}
        for name, function in (functions | {"observe": form.observe, "start": form.start}).items():
            if function is None:
                continue
            try:
                shape = output_shape(name, function, f"(t, x, p), where x is {state}", *shapes)
            except KeyError as error:
                raise ValueError(
                    f"`{name}` asks for p[{error}], but the effects are "
                    f"{listing(self.effects, 20)}. Add it to `effects`, or to `inputs`."
                ) from None
            if name == "observe" and shape != (m,):
                raise ValueError(
                    f"`observe` returns {counted(shape[0], 'number')}, but the paths have "
                    f"{counted(m, 'marker')}. Return one for each."
                )
            is_matrix = name == "diffusion" and len(shape) == 2 and shape[0] == k
            fits = (shape in ((), (k,)) or is_matrix) if k > 1 else math.prod(shape) == 1
            if name != "observe" and not fits:
                raise ValueError(
                    f"`{name}` returns shape {shape}, but the state is {state}. Return one "
                    "value for each coordinate."
                )

    def _pieces(self, p: Values) -> _Pieces:
        """As lists of entries."""
        effects, linear = self.effects_in(p), self._linear or ()
        others = linalg.stack([0.0 if j in linear else each for j, each in enumerate(effects)])
        find = partial(_pieces_and_slopes, self.form, self._sizes, linear)
        flat = others.reshape(-1, len(effects))
        if linalg.namespace(flat) is jnp:
            found = find(flat)
        else:
            batches = np.resize(flat, (-(-len(flat) // _BATCH), _BATCH, len(effects)))
            with outside_any_trace(), in_float64():
                found = linalg.concatenated(list(map(find, batches)), -1)
        found, slopes = jax.tree.map(
            lambda a: a[..., : len(flat)].reshape(*a.shape[:-1], *others.shape[:-1]), found
        )
        own = [effects[j] for j in linear]

        def vector(values: Array, slopes: Array) -> list[Array]:
            return [value + _dot(slope, own) for value, slope in zip(values, slopes, strict=True)]

        return found._replace(
            covariance=[[sigma_in(p) ** 2 * entry for entry in row] for row in found.covariance],
            columns=list(map(vector, found.columns, slopes.columns)),
            offset=vector(found.offset, slopes.offset),
            seen_offset=vector(found.seen_offset, slopes.seen_offset),
            start=vector(found.start, slopes.start),
        )

    def system(self, p: Values) -> LinearSystem:
        """A marker y = Hx + c moves as H times x does. It is also pulled to Hx + c, which changes
        no path and gives the whole an equilibrium."""
        if not self.is_linear:
            return super().system(p)
        matrix, covariance, shown, offset, _, seen_offset, _ = self._pieces(p)
        pull, m = sum(abs(row[j]) for j, row in enumerate(matrix)), len(shown)
        moves = [
            [*(-pull * (a == c) for a in range(m))]
            + [
                _dot(row, column) + pull * h
                for h, column in zip(row, matrix.swapaxes(0, 1), strict=True)
            ]
            for c, row in enumerate(shown)
        ]
        offsets = [_dot(row, offset) + pull * c for row, c in zip(shown, seen_offset, strict=True)]
        rows = [*moves, *([*[0.0] * m, *row] for row in matrix)]
        return LinearSystem(rows, [*offsets, *offset], _with_markers(shown, covariance))

    def drive(self, p: Values, markers_only: bool) -> Drive:
        pieces = self._pieces(p)
        units = np.eye(len(pieces.matrix)).tolist()
        columns = [[*row, *unit] for row, unit in zip(pieces.columns, units, strict=True)]
        shown = [*pieces.shown, *units][: self.markers if markers_only else None]
        return Drive(pieces.matrix, columns, shown)

    def own_start(self, p: Values) -> tuple[Entries, Sequence[Entries]]:
        """What the user gave; or else the equilibrium; or else 0."""
        matrix, covariance, shown, offset, _, seen_offset, means = self._pieces(p)
        if self.rests:
            _, means, covariance = LinearSystem(matrix, offset, covariance).equilibrium()
        else:
            covariance = [[0.0] * len(matrix)] * len(matrix)
        if not self.is_linear:  # Every step finds its markers anew.
            return [*[0.0] * len(shown), *means], [[0.0] * self.size] * self.size
        markers = [_dot(row, means) + c for row, c in zip(shown, seen_offset, strict=True)]
        return [*markers, *means], _with_markers(shown, covariance)

    def hidden_start(self, p: Values) -> tuple[Entries, Entries]:
        """Each as in the equilibrium, or at 0 if there is none."""
        if not self.hidden:
            return [], []
        _, means, covariance = self.system(p).equilibrium()
        hidden = range(self.markers, self.size)
        return [means[j] for j in hidden], [covariance[j][j] for j in hidden]

    def draw(self, rng: np.random.Generator, p: Values, times: Array, starts: Array) -> Array:
        if self.is_linear:
            return in_exact_steps(rng, self, p, times, starts)
        return self.draw_driven(rng, p, times, starts, None)

    def draw_driven(
        self,
        rng: np.random.Generator,
        p: Values,
        times: Array,
        starts: Array,
        pushes: Pushes | None,
    ) -> Array:
        x0, own = starts[:, -self.dose_compartments :], self.arguments(p, len(starts))
        x0 = x0.reshape(len(x0), *self._sizes.state)
        states = in_substeps(rng, self.form, self.positive, times, x0, *own, pushes=pushes)
        found = states.reshape(*times.shape, -1)
        if not self._is_observed:
            return found
        effects = np.broadcast_to(own[0], (len(times), *own[0].shape))
        effects = np.dstack([effects, pushes.rates]) if pushes else effects
        with in_float64():
            return np.dstack([_observed(self.form, times, states, effects), found])

    def spreads(self, p: Values, times: Array, states: Array) -> Array:
        """Where the functions cannot tell them, a path goes straight between its steps."""
        if self.is_linear:
            return Process.spreads(self, p, times, states)
        if self._is_observed or self.inputs:
            return np.zeros(self.size)
        return super().spreads(p, times, states)


def _with_markers(shown: Array, covariance: Sequence[Entries]) -> list[list[Array]]:
    """That of (Hx, x), from that of x."""
    across = [[_dot(h, row) for row in covariance] for h in shown]
    markers = [[*(_dot(h, row) for h in shown), *row] for row in across]
    return markers + [[*(row[j] for row in across), *own] for j, own in enumerate(covariance)]
