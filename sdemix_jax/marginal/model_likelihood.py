"""`likelihood_of`: a model and its paths, as a `Likelihood`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.coordinates import coordinate
from ..data.paths import Paths, beginnings, end_to_end, first_values_of, weights_of
from ..data.subsets import with_points
from ..model.first_values import first_moments_of
from ..model.model import Model
from ..model.outcomes.outcome import Study
from ..model.parameters import FAMILY, NOISE, Layout, packed
from ..model.ragged import Ragged
from ..model.records import records_by_block, study_of
from ..model.regressors import additive_names
from ..model.scales import Scale, by_marker
from ..model.terms import MULTIPLIES, SHIFTS
from .block_rows import BlockRows, driving_names
from .euler import Regression, Sums, euler_sums
from .euler_block import EulerBlock
from .first_sites import UNSEEN, first_sites
from .likelihood import Likelihood
from .site_likelihood import Marks, SiteLikelihood


def likelihood_of(
    model: Model, paths: Paths, reduce: Callable[..., Sums | Regression] | None = None
) -> Likelihood:
    """Open parameters have their first guesses in it. `reduce` gives any Euler sums that lie
    elsewhere."""
    model, table = replace(model, first_moments=first_moments_of(model, paths)), model.parameters
    # What adds to the values and is known needs no place: it is taken off them once.
    adding = additive_names(model)
    layout, known = packed((r for r in table if r.is_open or r.name not in adding), len(paths))
    known[:, layout.places(*(term.name for term in model.random_terms))] = 0.0
    study, begins = study_of(model, paths), beginnings(paths)
    shifting = [j for j, term in enumerate(model.terms) if term.action == SHIFTS]
    shifted = [(model.terms[j].name, table.named(model.terms[j].target)) for j in shifting]
    common: dict[str, Any] = {
        "known": known,
        "counts": weights_of(paths),
        "first_moments": model.first_moments,
        "covariates": study.covariates[begins][:, shifting],
        "layout": layout,
        "random": tuple(layout.places(*table.random)),
        "shifts": tuple((layout.place(name), layout.place(target)) for name, target in shifted),
    }
    if model.method == "euler":
        blocks = tuple(_euler_blocks(model, paths, layout, reduce))
        return Likelihood(**common, steps=sum(b.steps for b in blocks), blocks=blocks, sites=())
    counts = (~np.isnan(end_to_end(paths))).sum(1)
    common["steps"] = np.add.reduceat(counts, begins) - counts[begins]
    each = [BlockRows(model, study, layout, *part) for part in records_by_block(model, study)]
    if model.needs_sites:
        return _with_sites(model, study, each, common)
    make = BlockRows.for_exact_steps if model.method == "exact" else BlockRows.for_sigma_points
    return Likelihood(**common, blocks=tuple(map(make, each)), sites=())


def _euler_blocks(
    model: Model, paths: Paths, layout: Layout, reduce: Callable[..., Any] | None
) -> Iterator[EulerBlock]:
    assert model.first_moments is not None
    for c, block in enumerate(model.process.blocks):
        own = coordinate(paths, c) if paths.coordinates else paths
        summed = _without_gaps(own) if paths.coordinates else own
        sums = (reduce or partial(euler_sums, block, summed))(model.diffusion(len(paths))[1], True)
        driving = driving_names(model, block)
        regression: Regression = sums.regression() if isinstance(sums, Sums) else sums
        yield EulerBlock(
            *regression,
            block.inward(first_values_of(own)),
            model.first_moments[c, 1],
            block,
            tuple(layout.places(*driving)),
            driving,
        )


def _without_gaps(paths: Paths) -> Paths:
    """A coordinate that a subject lacks altogether keeps one point, which says nothing."""
    kept = [np.flatnonzero(~np.isnan(x)) if not np.isnan(x).all() else [0] for x in paths.values]
    part = with_points(paths, kept)
    return replace(part, values=tuple(np.nan_to_num(x, nan=1.0) for x in part.values))


def _with_sites(
    model: Model, study: Study, blocks: list[BlockRows], common: dict[str, Any]
) -> SiteLikelihood:
    (seen, guess), m, layout = (
        first_sites(model, study.paths),
        model.process.markers,
        common["layout"],
    )
    marks, sites, columns, is_counted = [], [], {}, seen.lower == seen.upper
    for block in blocks:
        rows, markers = block.rows, block.markers_of_rows
        is_value = (rows.outcomes < m) & ~np.isnan(rows.values)
        places = rows.points * m + markers
        values, variances = (each.ravel()[places] for each in guess)
        first = np.array([values, np.where(is_value, variances, UNSEEN)])
        sites.append(Ragged.of(first[:, None], rows.lengths))
        is_given = is_value & block.is_given
        is_counted.flat[places[is_given]] = False
        priors = np.where(is_given, np.abs(common["first_moments"][markers, 1]), np.nan)
        marks.append(
            Ragged.of(Marks(rows.outcomes, np.where(is_value, places, -1), priors), rows.lengths)
        )
        for j, outcome in enumerate(model.outcomes):
            if (is_own := rows.outcomes == j).any():
                own = rows.where(is_own)
                columns[j] = Ragged.of(outcome.columns(study, own), own.lengths)
    slopes = np.where(is_counted, by_marker(Scale.log_slopes, model.scales, seen.lower), 0.0)
    of_hazard = [term.name for term in model.terms if term.action == MULTIPLIES]
    for event in model.events:  # With several markers, its associations make its state.
        of_hazard += [event.baseline, *event.association_names * (len(event.associations) == 1)]
    return SiteLikelihood(
        **common,
        blocks=tuple(block.for_sites() for block in blocks),
        sites=tuple(sites),
        marks=tuple(marks),
        columns=tuple(columns[j] for j in range(len(columns))),
        log_jacobian=np.add.reduceat(slopes.sum(1), beginnings(study.paths)),
        outcomes=model.outcomes,
        terms=model.terms,
        measuring=(*layout.section(NOISE, FAMILY), *layout.places(*of_hazard)),
        is_nearly_normal=bool(model.event) and all(each.is_gaussian for each in model.families),
        has_one_mode=not any(each.expects_strays for each in model.families),
        is_settled_by_theta=model.is_at_rest
        or (model.is_still and model.start.is_modelled and model.process.size == m),
    )
