"""Separate groups in a sample of mixtures: how many, what they are like, and who is in them."""

from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from ..base import arguments
from ..base.notes import Note
from ..base.progress import stage
from ..base.subsampling import at_random, evenly_spaced
from ..base.wording import counted, picked
from ..data.paths import is_weighted
from ..estimate.statistics import Statistics
from ..mixture import linalg
from ..mixture.continuum import Continuum
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import Evidence, Summary, work
from ..mixture.likelihood import innovations, score
from ..mixture.linalg import Array
from ..mixture.whitening import is_identified, typical_spread
from ..model.processes.timing import SHIFT
from .component_grouping import RULE, Rule, group_labels
from .dip_test import DipTest
from .relabelling import matching_orders
from .subjects import mixture_quantiles

_MOST_DRAWS = 1000
_MOST_COUNTED = 1000  # Subjects. With more, a component's weight tells its size well enough.
_FEWEST_DRAWS, _BATCHES = 20, (24, 8)
_VISIBLE = 5.0  # The gain in log-likelihood that two groups need in order to be seen.
_FALSE_OUTLIER = 0.003  # The chance that any subject of a normal population is called one.
_SOLID = 0.12  # A component with less of its group may be there only to hold the outliers.


def middling(covariances: Array) -> Array:
    """The mean of those of middling size. A median entry by entry need not be a covariance."""
    sizes = np.log(linalg.diagonal(covariances) + 1e-300).sum(1)
    quarter = len(sizes) // 4
    return covariances[np.argsort(sizes)[quarter : len(sizes) - quarter]].mean(0)


class Resolution(NamedTuple):
    """How finely the subjects show the population."""

    covariance: Float[Array, "d d"]  # Of the whole population.
    within: Float[Array, "d d"]  # Of its components, on average.
    tightness: Float[Array, "d d"]  # Their average precision.
    error: Float[Array, "d d"]  # The covariance of a typical, well-observed subject's error.
    subjects: float  # How many count as such.

    @classmethod
    def of(cls, evidence: Evidence, draws: Draws) -> "Resolution":
        weights, means, covariances = draws.thinned(400)
        offsets = means - (weights[..., None] * means).sum(1, keepdims=True)
        whole = (weights[..., None, None] * (covariances + linalg.outer(offsets, offsets))).sum(1)
        covariance = middling(whole)
        within = middling((weights[..., None, None] * covariances).sum(1))
        if not is_identified(evidence):
            return cls(covariance, within, np.linalg.pinv(within), 1e6 * covariance, 1.0)
        precision = score(evidence, means[0, 0], covariance / 4).precision
        spread = typical_spread(precision)
        say = (precision * spread).sum((1, 2))
        error = spread - (1 - 1e-6) * covariance / 4
        precisions = np.linalg.inv(covariances + 1e-3 * within + 1e-6 * error)
        tightness = middling((weights[..., None, None] * precisions).sum(1))
        return cls(covariance, within, tightness, error, float(say.sum() ** 2 / (say**2).sum()))

    def is_too_coarse(self) -> bool:
        """Whether even the clearest groups that the population's spread allows would go unseen.

        Those are two points. The gain is their Kullback–Leibler divergence from one normal, whose
        limits for weak and for strong subjects are both known.
        """
        back = linalg.invert_lower(linalg.cholesky(self.covariance + self.error))
        signal = np.clip(np.linalg.eigvalsh(back @ self.covariance @ back.T)[-1], 0, 1 - 1e-12)
        gain = max(signal**4 / 12, -0.5 * np.log1p(-signal) - np.log(2))
        return bool(self.subjects * gain < _VISIBLE or self.subjects < 6)


class Grouped(NamedTuple):
    """Draws with the same number of groups, labelled alike."""

    draws: Draws
    members: Float[Array, "S K G"]  # 1 where a component is part of a group.

    @classmethod
    def by_component(cls, labelled: Draws) -> "Grouped":
        size, m = labelled.weights.shape
        return cls(labelled, np.broadcast_to(np.eye(m), (size, m, m)))

    def thinned(self, most: int) -> "Grouped":
        index = evenly_spaced(len(self.members), most)
        return Grouped(self.draws.take(index), self.members[index])

    def shares(self) -> Float[Array, "S G"]:
        return np.einsum("sk,skg->sg", self.draws.weights, self.members)

    def within(self) -> Float[Array, "S K G"]:
        """Each component's share of each group."""
        return self.draws.weights[..., None] * self.members / self.shares()[:, None]

    def memberships_by_draw(self, summary: Summary) -> Float[Array, "S n G"]:
        return self.draws.by_subject(self._memberships, summary, 1)

    def memberships(self, summary: Summary) -> Float[Array, "n G"]:
        return self.draws.by_subject(lambda chunk: self._memberships(chunk).mean(0), summary)

    def _memberships(self, chunk: Summary) -> Array:
        return self.draws.evaluate(chunk)[1] @ self.members

    def medians(self) -> Float[Array, "S G d"]:
        """Of each effect in each group."""
        within, (_, means, covariances) = linalg.transpose(self.within()), self.draws
        size, groups, m = within.shape
        sds = np.sqrt(np.maximum(linalg.diagonal(covariances), 0))
        columns = [
            mixture_quantiles(
                within.reshape(-1, m),
                means[..., j].repeat(groups, 0),
                sds[..., j].repeat(groups, 0),
                [0.5],
            )
            for j in range(means.shape[-1])
        ]
        return np.hstack(columns).reshape(size, groups, -1)


def collapsed(grouped: Grouped) -> Draws:
    """Each group as one normal."""
    within, (_, means, covariances) = grouped.within(), grouped.draws
    centres = np.einsum("skg,ska->sga", within, means)
    offsets = means[:, :, None] - centres[:, None]
    spreads = covariances[:, :, None] + linalg.outer(offsets, offsets)
    return Draws(grouped.shares(), centres, np.einsum("skg,skgab->sgab", within, spreads))


def _members(draws: Draws, summary: Summary) -> Float[Array, "S K"]:
    """How many of these subjects each component holds."""
    return draws.by_subject(lambda part: draws.evaluate(part)[1].sum(1)[None], summary).sum(0)


class Grouping:
    """The groups in each of a fit's draws."""

    noun, plural = "group", "groups"
    continuum: Continuum | None = None  # The one bent population that may stand for them all.

    @stage("finding the groups")
    def __init__(
        self, stats: Statistics, draws: Draws, rule: Rule = RULE, most: int | None = _MOST_DRAWS
    ) -> None:
        """`most` bounds the draws that are looked at, and their cost."""
        self.stats, self.rule, evidence = stats, rule, stats.core.evidence
        self.n = max(stats.core.informed, 1)
        if most:
            cost = (draws.live.sum(1) ** 3.0).mean()
            draws = draws.thinned(int(most * np.clip(300 / cost, 0.2, 1)))
        self.sizes = self.n * draws.weights
        informed = np.flatnonzero(evidence.rank())
        if len(stats) <= _MOST_COUNTED and len(informed):
            # The prior evens out the weights, and would make a group of two stray subjects.
            self.sizes = _members(draws, stats.core.summary.take(informed))
        elif is_weighted(stats.paths) and len(informed):  # The sample may hold far more of one.
            some = informed[at_random(len(informed), _MOST_COUNTED)]
            sampled = _members(draws, stats.core.summary.take(some)) * len(informed) / len(some)
            self.sizes = np.maximum(self.sizes, sampled)
        # A component with no subjects repeats the prior, and may be of any size and anywhere.
        live = self.sizes >= np.minimum(0.5, self.sizes.max(1, keepdims=True))
        weights = draws.weights * live
        self.draws = Draws(
            weights / weights.sum(1, keepdims=True),
            np.where(live[..., None], draws.means, 0),
            np.where(live[..., None, None], draws.covariances, 0),
        )
        self.resolution = Resolution.of(evidence, self.draws)
        self.labels = self.labels_by(rule)
        self.counts = self.labels.max(1) + 1
        self._cache: dict[Any, Any] = {}

    def labels_by(self, rule: Rule) -> Array:
        draws, evidence, resolution = self.draws, self.stats.core.evidence, self.resolution
        if self.stats.sde and (ignored := self.stats.sde.core.process.ignored):
            kept = ~np.isin(self.stats.names, ignored)
            draws = Draws(
                draws.weights, draws.means[..., kept], draws.covariances[..., kept, :][..., kept]
            )
            resolution = Resolution.of(evidence := evidence.marginal(kept), draws)
        added, dip_test = rule.widening(*resolution[1:]), DipTest.of(evidence)
        if (
            self.stats.sde
            and SHIFT in (process := self.stats.sde.core.process).timing.words
            and not process.ignored
        ):
            j = self.stats.names.index(SHIFT)
            added[j, j] = max(added[j, j], rule.shift_blur**2 * resolution.within[j, j])
        return group_labels(draws, self.sizes, self.n, rule, added, dip_test)

    def beside(self, continuum: Continuum | None) -> "Grouping":
        """With the chance that this is the population, and so one group."""
        if continuum is None:
            return self
        found = copy(self)
        found.continuum = continuum
        return found

    @property
    def is_bent(self) -> bool:
        return self.continuum is not None and self.continuum.probability > 0.5

    def _shares(self, counts: Array) -> Array:
        bent = self.continuum.probability if self.continuum else 0.0
        shares = (
            (1 - bent) * np.bincount(counts, minlength=self.labels.shape[1] + 1)[1:] / len(counts)
        )
        shares[0] += bent
        return shares

    @property
    def probabilities(self) -> pd.Series:
        index = pd.RangeIndex(1, self.labels.shape[1] + 1, name="groups")
        return pd.Series(self._shares(self.counts), index, name="probability")

    @property
    def errors(self) -> pd.Series:
        """Their Monte Carlo standard errors, from the means of batches of successive draws.

        Many batches give a steady estimate, and a few see chains that change slowly.
        """
        errors = []
        for count in np.minimum(_BATCHES, len(self.counts)):
            shares = list(map(self._shares, np.array_split(self.counts, count)))
            errors.append(np.std(shares, 0) / np.sqrt(max(count - 1, 1)))
        return pd.Series(np.max(errors, 0), self.probabilities.index, name="error")

    @property
    def count(self) -> int:
        """The most probable number of groups."""
        return int(self._shares(self.counts).argmax()) + 1

    @property
    def separate(self) -> "Grouping":
        """The one by valleys, where this is by anything else."""
        return self

    def chosen(self, groups: int | None) -> int:
        count = self.count if groups is None else arguments.whole("groups", groups)
        is_known = count == self.count or (count == 1 and self.continuum)
        if not is_known and (visits := (self.counts == count).sum()) < _FEWEST_DRAWS:
            raise ValueError(
                f"Only {visits} of {len(self.counts):,} draws have "
                f"{counted(count, 'separate group')}. Choose a number from "
                "fit.group_probabilities, or use the results by component."
            )
        return count

    def grouped(self, count: int) -> Grouped:
        """Numbered by the mean of the first effect."""
        if count == 1 and self.continuum:
            return Grouped(self.draws, 1.0 * self.draws.live[..., None])
        if count not in self._cache:
            index = np.flatnonzero(self.counts == count)
            found = Grouped(
                self.draws.take(index), 1.0 * (self.labels[index, :, None] == np.arange(count))
            )
            normals = collapsed(found)
            shares = np.sort(normals.weights, 1)
            pivot = normals.take([np.abs(shares - np.median(shares, 0)).sum(1).argmin()])
            orders = matching_orders(normals, self.stats.core.evidence, pivot)
            self._cache[count] = found._replace(
                members=np.take_along_axis(found.members, orders[:, None], 2)
            )
        return self._cache[count]

    def memberships(self, count: int, new: Summary | None = None) -> Array:
        grouped = self.grouped(count).thinned(
            int(np.clip(2_000_000 // work(self.stats.core.summary), 20, 500))
        )
        if new is not None:
            return grouped.memberships(new)
        if ("members", count) not in self._cache:
            self._cache["members", count] = grouped.memberships(self.stats.core.summary)
        return self._cache["members", count]

    def likeliest(self, count: int | None = None) -> Int[Array, " n"]:
        """Each subject's group, from 0."""
        return self.memberships(count or self.count).argmax(1)

    def composite(self, count: int) -> Array:
        """Which groups take more than one component in most draws."""
        return (self.grouped(count).members.sum(1) > 1).mean(0) > 0.5

    @cached_property
    def outliers(self) -> list[Any]:
        """Subjects that lie far from every component that holds a real part of a group."""
        index = evenly_spaced(len(self.counts), 21)
        evidence, votes = self.stats.core.evidence, np.zeros(len(self.stats))
        limits = special.chdtri(np.maximum(evidence.rank(), 1), _FALSE_OUTLIER / self.n)
        for sizes, labels, means, covariances in zip(
            self.sizes[index], self.labels[index], *self.draws.take(index)[1:], strict=True
        ):
            of_group = (labels == labels[:, None]) @ sizes
            enough = np.maximum(self.rule.least(self.n), _SOLID * of_group)
            solid = (labels >= 0) & (sizes >= np.minimum(enough, sizes.max()))
            with np.errstate(all="ignore"):
                residuals, variances = innovations(
                    evidence, means[solid, None], covariances[solid, None]
                )
                distances = sum(r**2 / v for r, v in zip(residuals, variances, strict=True))
            votes += np.min(distances, 0) > limits
        return picked(self.stats.subjects, votes > len(index) / 2)

    def warnings(self, count: int) -> list[Note]:
        if count > 1 or self.is_bent or not self.resolution.is_too_coarse():
            return []
        return [
            Note(
                "no groups seen",
                "No groups can be seen, which does not show that there is only one: the subjects "
                "are too few, or differ by too little against the error in each one's estimate.",
                "Add subjects, or follow them for longer.",
            )
        ]
