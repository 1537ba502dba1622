"""One block of any SDE, through the Kalman filter with steps from sigma points."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model import ragged
from ..model.parameters import GAMMA, Values, sigma_in
from ..model.processes.diffusion import diffusion_of
from ..model.processes.steps import as_vector
from ..model.ragged import Ragged
from .filter_block import FilterBlock
from .kalman import Filtered
from .likelihood import Likelihood, taken
from .quadratic import STATIC
from .sigma_points import MOST_SUBSTEPS, Filters, GuidedAdvance, Kind, Subject

_PASSES = 2  # That find where to linearise a subject whose start was not seen.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SigmaPointBlock(FilterBlock):
    """Only the start is linear here, and the markers count from 0."""

    began: Float[Array, " n"]
    changing_centres: Float[Array, "n changing"]
    floor: Float[Array, " k"]
    substep: Array
    changing: tuple[int, ...] = field(metadata=STATIC)  # Where the open coefficients lie.
    most_substeps: int = field(metadata=STATIC)
    late: bool = field(metadata=STATIC)  # Whether some subject was not seen at its start.

    def take(self, index: Array) -> Self:
        return taken(FilterBlock.take(self, index), index, "began", "changing_centres")

    def with_substep(self, substep: float) -> Self:
        most = np.clip(np.ceil(self.rows.points.gap.max(initial=0) / substep), 1, MOST_SUBSTEPS)
        return replace(self, substep=np.float64(substep), most_substeps=int(most))

    def innovations(self, p: Values, vectors: Array) -> Ragged:
        """The guide's."""
        advance, filters, subjects = self._guided(p, vectors)
        inputs = filters._replace(affine=None), subjects, self.rows, self.longest
        return self.rows._replace(points=ragged.outputs(advance, *inputs, 1, jax_only=True)[0])

    def smoothed(self, p: Values, vectors: Array) -> Ragged:
        advance, filters, subjects = self._guided(p, vectors)
        inputs = filters, subjects, self.rows, self.longest, self._record_width
        records = ragged.outputs(replace(advance, records=True), *inputs, jax_only=True)
        found, is_change = self._from_records(records, vectors), self.rows.points.is_change
        if is_change is None:
            return found
        owners = np.arange(len(vectors)).repeat(found.lengths)[is_change == 0]
        return Ragged.of(
            found.points[..., is_change == 0], np.bincount(owners, minlength=len(vectors))
        )

    def filtered(self, p: Values, vectors: Array) -> Filtered:
        advance, filters, subjects = self._guided(p, vectors)
        for left in reversed(range(1 + _PASSES * self.late)):
            guide, affine = ragged.scan(advance, filters, subjects, self.rows, self.longest, True)
            if left and affine:
                filters = filters._replace(guide=self._near_own_start(affine.gram.T))
        return affine or guide

    def _guided(self, p: Values, vectors: Array) -> tuple[GuidedAdvance, Filters, Subject]:
        process, is_traced = diffusion_of(self.process), linalg.namespace(vectors) is jnp
        moved = vectors[..., np.array(self.changing, int)] - self.changing_centres[:, None]
        subjects = Subject(
            as_vector(process.effects_in(p), 2),
            sigma_in(p),
            p.get(GAMMA, np.zeros((1, 1))),
            noises := self.noise_variances(p),
            moved.T,
            self.began[None],
            self.substep.reshape(1, 1),
            self.floor[:, None, None] * (1 if vectors.dtype == np.float64 else 100),
        )
        firsts = (self.firsts[:, None] + moved @ linalg.transpose(self.first_columns)).T
        filters = Filters(origin := self.origin(self.probes(p), noises, firsts), None)
        if self.driving:
            mean, variance = self.first_moments.T
            filters = Filters(_normal(mean[None, None], abs(variance)[None, None]), origin)
        most = self.most_substeps if is_traced else None
        observed = process.markers if process.form.observe else 0
        kind = Kind(process.form, process.positive, process.logarithmic, observed, most)
        return GuidedAdvance(kind), filters, subjects

    def _near_own_start(self, gram: Float[Array, "n G m+1 m+1"]) -> Filtered:
        """An unseen start is moved from among all first values to where its path puts it."""
        xp, (mean, variance) = linalg.namespace(gram), self.first_moments.T
        back = linalg.invert_lower(linalg.cholesky(gram[..., :-1, :-1] + xp.diag(1 / variance)))
        covariance, centres = linalg.matmul(linalg.transpose(back), back), self.centres[:, None]
        shift = linalg.matvec(covariance, (mean - centres) / variance - gram[..., :-1, -1])
        moves = xp.isnan(self.firsts[:, None]) & xp.isfinite(shift)
        variances = xp.where(moves, linalg.diagonal(covariance), variance)
        return _normal(xp.where(moves, centres + shift, mean), variances)


def _normal(means: Float[Array, "n G m"], variances: Float[Array, "n G m"]) -> Filtered:
    unit = np.eye(means.shape[-1])[..., None, None]
    return Filtered.at_origin(means.T[:, None], unit * variances.T)


def substep_of(likelihood: Likelihood) -> float | None:
    block = likelihood.blocks[0]
    return float(block.substep) if isinstance(block, SigmaPointBlock) else None


def with_substep(likelihood: Likelihood, substep: float) -> Likelihood:
    if substep_of(likelihood) is None:
        return likelihood
    return replace(likelihood, blocks=tuple(b.with_substep(substep) for b in likelihood.blocks))
