"""A drug's concentration in a central compartment, which exchanges it with up to two others."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...base.notes import option, refusal, spell
from ...data.paths import Paths, end_to_end, owners_of
from ...data.regimens import all_doses, first_dose_times
from ...data.schedule import Schedule, dose_changes
from ...mixture import linalg
from ...mixture.linalg import Array
from ..families.family import Family
from ..parameters import Values, effect, exponential, sigma_in
from ..ragged import Ragged
from .linear import LinearProcess
from .process import Entries, Guess, LinearSystem
from .responses import LEAST_RESPONSE, Drive, response

CLEARANCE, VOLUME, ABSORPTION = "log_clearance", "log_volume", "log_absorption"
_APART = 1e-7  # Two rates that are equal are moved so far, as a share.


def effects_of(number: int, oral: bool) -> tuple[str, ...]:
    outer = (f"log_{word}{j}" for j in range(2, number + 1) for word in ("flow", "volume"))
    return CLEARANCE, VOLUME, *[ABSORPTION] * oral, *outer


class _Rates(NamedTuple):
    volume: Array
    elimination: Array
    absorption: Array
    outward: list[Array]  # To each peripheral compartment,
    back: list[Array]  # and from it.

    def of_disposition(self) -> list[Array]:
        """The matrix's eigenvalues, negated, with the slowest last."""
        total, backs = self.elimination + sum(self.outward) + sum(self.back), self.back
        product, fastest = self.elimination * math.prod(backs), []
        if not backs:
            return [total]
        if len(backs) == 2:  # Only the largest root of a cubic keeps its digits.
            pairs = backs[0] * backs[1] + self.elimination * sum(backs)
            pairs = pairs + self.outward[0] * backs[1] + self.outward[1] * backs[0]
            reach = np.sqrt(np.maximum(total**2 - 3 * pairs, 1e-300))
            cosine = (total**3 - 4.5 * total * pairs + 13.5 * product) / reach**3
            fastest = [(total + 2 * reach * np.cos(np.arccos(cosine.clip(-1, 1)) / 3)) / 3]
            product = product / fastest[0]
            total = (pairs - product) / fastest[0]
        fast = (total + np.sqrt(np.maximum(total**2 - 4 * product, (_APART * total) ** 2))) / 2
        return [*fastest, fast, product / fast]


@dataclass(frozen=True, kw_only=True)
class Compartments(LinearProcess):
    """The state holds the central and peripheral concentrations, and then the amount in the gut.

    Doses go into the gut, if there is one, and then into the centre: as NONMEM numbers them. Where
    errors multiply, so does the wandering.
    """

    remedy_for_course = spell(
        "Try another ", option("number"), " of compartments, or let more of the effects differ."
    )

    number: int
    oral: bool
    has_own_start: bool = True

    def _rates(self, p: Values) -> _Rates:
        clearance, volume, *others = map(exponential, self.effects_in(p))
        absorption, flows, volumes = others[:1], others[self.oral :: 2], others[self.oral + 1 :: 2]
        back = [flow / own for flow, own in zip(flows, volumes, strict=True)]
        outward = [flow / volume for flow in flows]
        return _Rates(
            volume, clearance / volume, absorption[0] if self.oral else 0.0, outward, back
        )

    def system(self, p: Values) -> LinearSystem:
        (volume, elimination, absorption, outward, back), k = self._rates(p), self.size
        matrix, covariance = ([[0.0] * k for _ in range(k)] for _ in range(2))
        matrix[0][: self.number] = -elimination - sum(outward), *outward
        for j, rate in enumerate(back, 1):
            matrix[j][0], matrix[j][j] = rate, -rate
        if self.oral:
            matrix[0][-1], matrix[-1][-1] = absorption / volume, -absorption
        covariance[0][0] = sigma_in(p) ** 2
        return LinearSystem(matrix, [0.0] * k, covariance)

    def input_columns(self, p: Values) -> Sequence[Entries]:
        columns = [[0.0] * self.dose_compartments for _ in range(self.size)]
        columns[-1][0] = 1.0 * self.oral
        columns[0][-1] = 1 / self._rates(p).volume
        return columns

    def drive(self, p: Values, markers_only: bool) -> Drive:
        """In NumPy the centre is a sum of exponentials, which is thirty times sooner."""
        if not markers_only or linalg.namespace(*self.effects_in(p)) is not np:
            return super().drive(p, markers_only)
        own = self._rates(p)
        rates, absorption = own.of_disposition(), own.absorption
        weights = [
            math.prod((back - rate for back in own.back), start=1 / own.volume)
            / math.prod(other - rate for other in rates if other is not rate)
            for rate in rates
        ]
        columns = [weights]
        if self.oral:
            for rate in rates:
                is_close = np.abs(absorption - rate) < _APART * rate
                absorption = np.where(is_close, (1 + _APART) * rate, absorption)
            oral = [w * absorption / (absorption - r) for w, r in zip(weights, rates, strict=True)]
            rates, columns = [*rates, absorption], [[*oral, -sum(oral)], [*weights, 0.0]]

        def as_parts(entries: Entries) -> Array:
            found = linalg.stack(entries, 0)
            return found.reshape(len(found), *(1,) * (4 - found.ndim), *found.shape[1:])

        return Drive([[-as_parts(rates)]], [list(map(as_parts, columns))], [[1.0]])

    def own_start(self, p: Values) -> tuple[Entries, Sequence[Entries]]:
        if linalg.namespace(sigma := sigma_in(p)) is np and not np.any(sigma):
            return [0.0] * self.size, [[0.0] * self.size] * self.size
        return super().own_start(p)

    def for_family(self, family: Family) -> Self:
        if family.on_scale(logarithmic=True).has_link:
            raise ValueError(
                f"A concentration cannot have the {family.name} family. Choose another."
            )
        return replace(self, positive=family.multiplies, logarithmic=family.multiplies)

    def require_suits(self, coordinates: tuple[str, ...]) -> None:
        if coordinates:
            raise ValueError(
                "sdes.compartments describes one concentration, and these paths have several "
                "markers. Read that one alone, or write the whole system with SDE.linear."
            )

    def derived(self, p: Values) -> dict[str, Array]:
        """The half-life is the terminal one."""
        return {"half_life": math.log(2) / self._rates(p).of_disposition()[-1]}

    def as_shown(self, values: Array) -> Array:
        return np.where(np.abs(values) < 1e3 * LEAST_RESPONSE, 0.0, values)

    def absorption_lead(self, p: Values) -> Array:
        """The logarithm of the rate of absorption over that of the slowest disposition."""
        rates = self._rates(p)
        return np.log(rates.absorption / rates.of_disposition()[-1])

    def is_all_oral(self, paths: Paths) -> bool:
        return self.oral and bool((all_doses(paths.regimens or ())[0]["compartment"] == 1).all())

    def usual_twin(self, p: Values, paths: Paths) -> Values | None:
        """With absorption and elimination swapped, and the same clearance."""
        if self.number > 1 or not self.is_all_oral(paths) or self.absorption_lead(p) >= 0:
            return None
        clearance, volume, absorption = self.effects_in(p)
        twin = clearance, clearance - absorption, clearance - volume
        return dict(zip(map(effect, self.effects), twin, strict=True))

    def guesses_from(self, paths: Paths, rates: Array) -> list[Guess]:
        """Over a grid of rates, on the branch where absorption is the faster. The volume scales
        each course to the values."""
        assert paths.regimens is not None
        if self.oral and not (all_doses(paths.regimens)[0]["compartment"] == 1).any():
            raise refusal(
                "No dose goes into the gut, which is compartment 1, so there is no absorption to "
                "estimate. If all go into the blood, read them with ",
                option("exclude", "CMT"),
                ".",
            )
        times, values = np.concatenate(paths.times), end_to_end(paths)[:, 0]
        elapsed = times - first_dose_times(paths.regimens)[owners_of(paths)]
        early, late = np.quantile(elapsed[elapsed > 0], [0.1, 0.9])
        grid = np.log(np.geomspace(0.3 / late, max(1 / early, 10 / late), 8))
        leads = [[1.1], [2.5], [4.0]] if self.oral else [[]]
        outer = [[0, 0, -1.5, 0.7], [-0.7, 1, -2.3, 1.7], [0.7, 0.5, -1, 1.2]]
        trials = np.array(
            [
                [rate, 0, *np.add(rate, lead), *np.add(own, [rate, 0] * 2)[: 2 * self.number - 2]]
                for rate, lead, own in itertools.product(grid, leads, outer[: 2 * self.number - 1])
            ]
        )
        schedule = Schedule.of(self.dose_compartments, dose_changes(paths.regimens, 0))
        lengths, _, pushes = schedule.along(paths.lengths, times)
        p = dict(zip(map(effect, self.effects), trials.T[..., None], strict=True))
        courses = response(self.drive(p, True), Ragged.of(pushes, lengths))[0, 0]
        ratios = np.log(np.maximum(courses[:, values > 0], 1e-300) / values[values > 0])
        sizes = np.median(ratios, 1, keepdims=True)
        misfits = np.abs(ratios - sizes).mean(1)
        trials = trials + sizes * np.not_equal(self.effects, ABSORPTION)
        return [Guess(list(own), [1.0] * len(own)) for own in trials[np.argsort(misfits)[:3]]]

    @property
    def hidden_names(self) -> tuple[str, ...]:
        return *(f"peripheral{j}" for j in range(2, self.number + 1)), *["gut"] * self.oral

    @property
    def dose_compartments(self) -> int:
        return 1 + self.oral

    @property
    def needs_doses(self) -> bool:
        return True

    @property
    def may_revert(self) -> bool:
        return False

    @property
    def has_pull(self) -> bool:
        return True
