"""What each kind of part adds to the words of a report. One with no entry adds nothing."""

import itertools
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from ..base.notes import option, spell
from ..base.wording import counted, joined, listing, picked
from ..data.paths import Paths, causes_of, first_times_of
from ..data.reading.sizes import EXPOSURE
from ..model.families.extra_zeros import HurdleLognormal
from ..model.families.family import Family
from ..model.families.linked_mean import LinkedMean
from ..model.model import Model
from ..model.origins import FIRST
from ..model.outcomes.event import Event
from ..model.processes.compartments import Compartments
from ..model.processes.curve import Curve
from ..model.processes.process import Process
from ..model.starts import GivenFirst
from ..model.terms import MULTIPLIES, Term
from ..model.time_names import time_unit
from ..selection.explanation import for_each_marker


class Remarks(NamedTuple):
    """Whole sentences, by where they go."""

    answer: tuple[str, ...] = ()  # After the groups' courses.
    reading: tuple[str, ...] = ()  # What a reader needs in order to interpret the numbers.
    methods: tuple[str, ...] = ()
    typical_paths: tuple[str, ...] = ()  # In the caption of their figure.


def remarks_on(model: Model, paths: Paths) -> Remarks:
    parts = *model.families, model.process, model.start, *model.terms, *model.outcomes
    each = zip(*(_remarks(part, model, paths) for part in parts), strict=True)
    return Remarks(*(tuple(dict.fromkeys(itertools.chain(*sentences))) for sentences in each))


@singledispatch
def _remarks(part: object, model: Model, paths: Paths) -> Remarks:
    return Remarks()


@_remarks.register
def _of_process(process: Process, model: Model, paths: Paths) -> Remarks:
    scale = for_each_marker(model, lambda c: model.families[c].scale_in_words(paths.core.labels[1]))
    reading = [f"Effects describe the change {scale} per {time_unit(paths)}."]
    if paths.coordinates and "log_sigma" in model.extras:
        reading.append(
            "Switching between states, motion blur and loss from the focal plane are not modelled."
        )
    own = ["Each subject's diffusion was estimated from its own path."] if model.by_subject else []
    return Remarks(reading=tuple(reading), methods=tuple(own))


@_remarks.register
def _of_curve(curve: Curve, model: Model, paths: Paths) -> Remarks:
    assert curve.courses is not None
    reading = [
        "The weights of the curve's shapes mean little by themselves. "
        "Read the groups from their trajectories."
    ]
    if not (model.origin_given or model.explanation) and np.ptp(first_times_of(paths)):
        own = "If each course begins at its subject's first point, and not on one clock, pass "
        reading.append(spell(own, option("origin", FIRST), "."))
    basis, timing, typical = curve.courses.basis, "", []
    if curve.timing.words:
        when = (
            paths.core.when(curve.centre + model.origin)
            if model.origin is not None
            else "mid-course"
        )
        paced = ", and `log_pace` how much faster it goes" * (len(curve.timing.words) > 1)
        at = f" passes the stage that is usual at {when}" if paced else "'s course comes"
        reading.append(f"`shift` says how much later a subject{at}{paced}.")
        timing = " Each subject's own timing was integrated out by adaptive quadrature."
        typical = ["The path is that of a member with the usual timing, and the band holds all."]
    cycle = f", and a cycle of period {basis.period:.4g}" if basis.period else ""
    knots = counted(len(basis.knots), "inner knot")
    method = f"The curve was a spline of degree {basis.degree} with {knots}{cycle}.{timing}"
    return Remarks(reading=tuple(reading), methods=(method,), typical_paths=tuple(typical))


@_remarks.register
def _of_compartments(process: Compartments, model: Model, paths: Paths) -> Remarks:
    reading = [
        f"A volume is in the doses' unit over that of {paths.core.labels[1]!r}, and a clearance "
        f"or a flow in volume per {time_unit(paths)}."
    ]
    if process.is_all_oral(paths):
        reading.append(
            "Both are relative to the share of a dose that is absorbed. Absorption was taken to be "
            "faster than elimination, which oral doses alone cannot show."
        )
    return Remarks(
        reading=tuple(reading), typical_paths=("It is under the usual doses, which are marked.",)
    )


@_remarks.register
def _of_linked_mean(family: LinkedMean, model: Model, paths: Paths) -> Remarks:
    per = " for one unit of exposure" * (family.sized_by == EXPOSURE and paths.exposure is not None)
    link = f"The {family.name.replace('_', ' ')} family had a {family.link} link."
    return Remarks(
        answer=(_courses_show(family, model, paths, per),),
        methods=(link,),
        typical_paths=("Points are the members' observed means.",) * family.is_rounded,
    )


@_remarks.register
def _of_hurdle(family: HurdleLognormal, model: Model, paths: Paths) -> Remarks:
    zeros = f". Whatever the course, {family.zeros:.0%} of the values are 0"
    return Remarks(answer=(_courses_show(family, model, paths, zeros),))


def _courses_show(family: Family, model: Model, paths: Paths, more: str) -> str:
    names = picked(paths.core.markers, [each.name == family.name for each in model.families])
    whose = f"The courses of {listing(names, 10)}" if model.has_own_families else "These courses"
    return f"{whose} show the {family.quantity_of(paths.core.categories)}{more}."


@_remarks.register
def _of_given_start(start: GivenFirst, model: Model, paths: Paths) -> Remarks:
    return Remarks(methods=("Each subject's first value was taken as given.",))


@_remarks.register
def _of_term(term: Term, model: Model, paths: Paths) -> Remarks:
    """All terms are told in the same sentences."""
    pairs = dict.fromkeys(f"{each.covariate!r} (on the {each.target})" for each in model.terms)
    answer = f"All this is adjusted for {listing(model.covariates, 10)}, and holds at the average."
    differs = f"The coefficient of {term.covariate!r} was one of the subjects' own effects."
    return Remarks(
        answer=() if term.action == MULTIPLIES else (answer,),
        methods=(
            f"We adjusted for {joined(list(pairs))}.",
            *[differs] * (term in model.random_terms),
        ),
        typical_paths=("It holds at the covariates' means.",),
    )


@_remarks.register
def _of_event(event: Event, model: Model, paths: Paths) -> Remarks:
    events = counted(np.count_nonzero(causes_of(paths)[0]), "event")
    each = " Each cause had a hazard of its own." * (len(model.events) > 1)
    return Remarks(
        reading=(
            "Typical paths are those of all who set out, as if none had the event. So they part "
            "from the data of those who remain, of whom the forecasts speak.",
        ),
        methods=(
            f"The {events} that ended follow-up were modelled jointly with the values.{each}",
        ),
        typical_paths=("The path goes on as if nobody had the event.",),
    )
