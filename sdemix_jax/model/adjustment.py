"""`adjust=`: which covariates shift what, and whether the paths can tell their coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..base.notes import Phrase, option, refusal, typed_flag
from ..base.wording import joined, listing
from ..data.paths import (
    Paths,
    beginnings,
    causes_of,
    end_to_end,
    first_times_of,
    owners_of,
    weights_of,
)
from ..data.reading.covariates import require_no_dates, require_no_typos
from ..data.reading.names import plain_name
from ..mixture.linalg import Array
from .measurement import rough_states
from .model import Model
from .random_coefficients import with_terms_in_their_roles
from .random_effects import also_random
from .regressors import cells_of, changing, columns_of, covariates_of
from .terms import (
    ACCUMULATES,
    ADDS,
    HAZARD,
    MULTIPLIES,
    SHIFTS,
    SLOPE,
    TILTS,
    VALUE,
    Adjust,
    Term,
)

MOST_CATEGORIES = 30
_DEPENDENT = 1e-5  # The share of a column's size that the others must leave unexplained.
_POOLED = 0.9  # The share of each subject's mean that a first guess takes out.
_FOR_EACH_CATEGORY = 20  # Subjects that a sample gets of one that it has too few of.


def targets_of(adjust: Adjust) -> dict[str, list[str]]:
    """The covariates that shift each target."""
    given = adjust if isinstance(adjust, Mapping) else {VALUE: [] if adjust is None else adjust}
    found = {}
    for target, names in given.items():
        is_list = pd.api.types.is_list_like(names) and not isinstance(names, set | Mapping)
        names = list(names) if is_list else [names]  # type: ignore[list-item]
        if not all(isinstance(name, str) for name in [target, *names]):
            raise TypeError(
                "`adjust` must be a list of the covariates' names, or map what they shift to such "
                f"lists, as in {{'slope': ['sex']}}. It is {adjust!r}."
            )
        found[target] = list(dict.fromkeys(names))
    return {target: names for target, names in found.items() if names}


def covariates_in(adjust: Adjust) -> list[str]:
    return list(dict.fromkeys(name for names in targets_of(adjust).values() for name in names))


def _effects(model: Model) -> dict[str, tuple[str, ...]]:
    """The words for what a covariate can shift besides the state, and their names in θ."""
    process = model.process
    names = [] if process.is_curve else list(process.effects)
    names += ["log_sigma"] * (not model.is_still)
    names += ["log_noise"] * bool(model.noise is None or np.any(model.noise))
    words = {name.removeprefix("log_"): tuple([name]) for name in names} | process.words
    if model.random_start:
        words["start"] = tuple(name.word for name in process.starts)
        names = [*words["start"], *names]
    return words | {name: (name,) for name in names}


def no_hazard() -> ValueError:
    return refusal(
        f"There is no {HAZARD!r} for a covariate to shift unless events are fitted. Read the paths "
        "with ",
        option("event"),
        ", and leave out ",
        option("joint", False),
        ".",
    )


def _placed(model: Model, target: str, term: Term, changes: bool) -> list[Term]:
    """The term for each coordinate or effect that `target` stands for."""
    process, effects = model.process, _effects(model)
    if target in effects:  # The SDE's own effect takes a word over.
        names = effects[target]
        # With no pull, a drift that changes only adds up.
        if changes and not process.has_pull and names[0] in process.effects:
            places = [process.effects.index(name) for name in names]
            return [
                term._replace(target=name, action=ACCUMULATES, coordinate=c)
                for name, c in zip(names, places, strict=True)
            ]
        return [term._replace(target=name) for name in names]
    if target == HAZARD:
        if not model.event:
            raise no_hazard()
        return [
            term._replace(target=HAZARD + event.suffix, action=MULTIPLIES, coordinate=event.place)
            for event in model.events
        ]
    if target in process.coordinates and target not in (VALUE, SLOPE):
        return [_placed(model, VALUE, term, changes)[process.coordinates.index(target)]]
    if target not in (VALUE, SLOPE):
        words = [word.removeprefix("log_") for word in effects] + [HAZARD] * bool(model.event)
        words += process.coordinates
        known = dict.fromkeys([VALUE, SLOPE, *words])
        problem = f"This model has no {target!r} for a covariate to shift. Give "
        raise refusal(problem, option("adjust"), f" any of {listing(list(known), 20)}.")
    action = ADDS if target == VALUE else TILTS
    return [
        term._replace(target=target + suffix, action=action, coordinate=c)
        for c, suffix in enumerate([f"_{name}" for name in process.coordinates] or [""])
    ]


def require_few(name: str, categories: Sequence[object]) -> None:
    if len(categories) > MOST_CATEGORIES:
        raise ValueError(
            f"The covariate {name!r} has {len(categories):,} categories, such as "
            f"{listing(categories)}. Merge them into at most {MOST_CATEGORIES}, or correct the "
            "cells that are not numbers."
        )


def terms_of_column(name: str, cells: pd.Series) -> list[Term]:
    """A number is one term, and categories are one for each but the first."""
    require_no_dates(name, cells := cells.infer_objects())
    require_no_typos(name, cells)
    if cells.nunique() == 1:
        raise refusal(
            f"The covariate {name!r} is constant: it is always {str(cells.iloc[0])!r}, so it can "
            "explain nothing. Leave it out of ",
            option("adjust"),
            ".",
        )
    if cells.dtype.kind in "biuf":
        return [Term("", SHIFTS, name)]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        seen = cells.cat.remove_unused_categories().cat.categories
        categories = tuple(map(str, seen))
    else:
        categories = tuple(
            sorted({plain_name(cell): str(cell) for cell in cells.unique()}.values())
        )
    require_few(name, categories)
    return [Term("", SHIFTS, name, categories, category) for category in categories[1:]]


def coded_covariate(name: str, paths: Paths) -> list[tuple[Term, bool]]:
    """Its terms, centred and with no target yet; and whether each changes over time."""
    found = []
    for term in terms_of_column(name, cells := cells_of(paths, name)):
        z = term.standardised(cells)
        changes = bool(changing(z, paths))
        z, lengths = (z, paths.lengths) if changes else (z[beginnings(paths)], 1)
        centre = float(np.average(z, weights=weights_of(paths).repeat(lengths)))
        found.append((term._replace(centre=centre, scale=float(z.std())), changes))
    return found


def with_adjustment(model: Model, paths: Paths, adjust: Adjust) -> Model:
    """With coefficients that are open. An estimated model keeps its own terms, unless given."""
    targets = targets_of(adjust)
    if adjust is None or not (targets or model.terms):
        return model
    coded = {name: coded_covariate(name, paths) for name in covariates_in(adjust)}
    terms = [
        placed
        for target, names in targets.items()
        for name in names
        for term, changes in coded[name]
        for placed in _placed(model, target, term, changes)
    ]
    terms.sort(key=lambda term: (term.moves_state, term.action == SHIFTS))
    in_time = {name for name, each in coded.items() if any(changes for _, changes in each)}
    model = with_terms_in_their_roles(model, terms, in_time)
    model = replace(model, reference=None, first_moments=None)
    if model.has_offsets and model.method == "euler":  # The sums take the values as is.
        model = replace(model, method=model.process.method_for_any_steps)
    require_distinct(model, paths)
    for name in dict.fromkeys(term.covariate for term in terms if term.action == MULTIPLIES):
        require_events_throughout(name, paths)
    return model


def require_events_throughout(name: str, paths: Paths) -> None:
    """A category with none would have a hazard of 0."""
    cells = cells_of(paths, name)
    if cells.infer_objects().dtype.kind in "iuf" and cells.nunique() > 2:
        return
    lasts, (causes, names) = cells.iloc[beginnings(paths) + paths.lengths - 1], causes_of(paths)
    for k, cause in enumerate(names, 1):
        if spared := sorted(set(map(plain_name, cells)) - set(map(plain_name, lasts[causes == k]))):
            raise ValueError(
                f"Nobody had {'the event' if k == 1 else f'the end {cause!r}'} while {name!r} was "
                f"{listing(spared)}, so its hazard cannot be estimated. Merge it with another "
                "category, or leave the covariate out of the hazard."
            )


def _usual_columns(model: Model, paths: Paths) -> Float[Array, "N K"]:
    """The courses that the model can give all subjects without covariates."""
    times = np.concatenate(paths.times)
    firsts = first_times_of(paths)
    origin = model.origin
    elapsed = times - (firsts.repeat(paths.lengths) if origin is None else origin)
    columns = [np.ones(len(times)), elapsed]
    if courses := model.process.courses:
        columns[1:] = courses.basis.at(elapsed).T
    return np.transpose(columns)


def collinear(term: Term, rival: str) -> ValueError:
    problem = (
        f"The covariate {term} is collinear with {rival}, so the paths cannot tell them apart."
    )
    return refusal(problem, " Leave one out of ", option("adjust"), ".")


def _require_independent(usual: Array, columns: Array, terms: list[Term], of_time: bool) -> None:
    """Each column must hold something beyond the usual ones and those before it."""
    for j, term in enumerate(terms):
        others, own = np.column_stack([usual, columns[:, :j]]), columns[:, j]
        others = others / np.maximum(np.linalg.norm(others, axis=0), 1e-300)
        parts = np.linalg.lstsq(others, own, rcond=1e-10)[0]
        if np.linalg.norm(own - others @ parts) > _DEPENDENT * np.linalg.norm(own):
            continue
        is_used = np.abs(parts[usual.shape[1] :]) > _DEPENDENT * np.linalg.norm(own)
        rivals = [str(t) for t, u in zip(terms, is_used, strict=False) if u]
        usual_name = "time itself" if of_time else "a constant"
        raise collinear(term, joined(rivals) if rivals else usual_name)


def require_distinct(model: Model, paths: Paths) -> None:
    """That no term repeats others, or what the model has anyway."""
    terms, z, process = model.terms, covariates_of(model, paths), model.process
    columns = columns_of(model, paths, z)
    usual = _usual_columns(model, paths)
    begins = beginnings(paths)
    has_pull = process.has_pull
    for target in {term.target for term in terms if term.action == SHIFTS}:
        own = [j for j, term in enumerate(terms) if (term.target, term.action) == (target, SHIFTS)]
        _require_independent(usual[begins, :1], z[begins][:, own], [terms[j] for j in own], False)
    own = [j for j, term in enumerate(terms) if term.target == HAZARD]
    _require_independent(usual[:, :1], z[:, own], [terms[j] for j in own], False)
    starts = [name.word for name in process.starts]
    for j, term in enumerate(terms):
        if term.action == ADDS and not (
            model.start.is_modelled or has_pull or changing(z[:, j], paths)
        ):
            raise refusal(
                f"This model takes each first value as given, so it cannot see that "
                f"{term.covariate!r} shifts a whole path. Let it shift 'slope', or pass ",
                Phrase("levels=True", "--levels")
                if process.is_curve
                else also_random(model, "start"),
                ".",
            )
        # With no pull, these two effects act just as 'value' and 'slope' do.
        if term.action == SHIFTS and not has_pull and term.target in starts:
            columns[:, starts.index(term.target), j] = z[:, j]
        elif term.action == SHIFTS and not has_pull and term.target in process.effects:
            columns[:, process.effects.index(term.target), j] = z[:, j] * usual[:, 1]
    for c, seen in enumerate(~np.isnan(end_to_end(paths)).T):
        own = [
            j
            for j, term in enumerate(terms)
            if columns[:, c, j].any() or (term.moves_state and term.coordinate == c)
        ]
        _require_independent(usual[seen], columns[seen, c][:, own], [terms[j] for j in own], True)


def with_rough_coefficients(model: Model, paths: Paths) -> Model:
    """By least squares beside a cubic in time, mostly within subjects."""
    is_new = model.random_terms and model.first_moments is None
    if not (model.has_offsets and (is_new or model.terms[0].name in model.parameters.open)):
        return model
    columns = columns_of(model, paths, covariates_of(model, paths))
    states = model.process.inward(end_to_end(rough_states(model.unadjusted(), paths)))
    times = np.concatenate(paths.times)
    times = times - (first_times_of(paths).repeat(paths.lengths) * (model.origin is None))
    trend = np.vander(
        (times - times.mean()) / (times.std() or 1.0), 4 if model.process.is_curve else 2
    )
    owners, found = owners_of(paths), np.zeros(columns.shape[-1])
    for c, seen in enumerate(~np.isnan(states).T):
        table = pd.DataFrame(np.column_stack([columns[:, c], trend, states[:, c]])[seen])
        table = (table - _POOLED * table.groupby(owners[seen]).transform("mean")).to_numpy()
        sizes = np.maximum(np.linalg.norm(table[:, :-1], axis=0), 1e-300)
        solution = np.linalg.lstsq(table[:, :-1] / sizes, table[:, -1], rcond=1e-8)[0]
        found += np.where(sizes > 1e-300, solution / sizes, 0.0)[: len(found)]
    guesses = {term.name: each for term, each in zip(model.terms, found, strict=True)}
    unknown = (*model.parameters.open, *model.parameters.random)
    return model.at({name: each for name, each in guesses.items() if name in unknown})


def with_rare_subjects(index: Array, paths: Paths, names: list[str]) -> Array:
    """A sample's positions, with some subjects of each rare category or value added."""
    if len(index) == len(paths):
        return index
    owners, parts = owners_of(paths), [index]
    for name in names:
        codes = pd.factorize(cells_of(paths, name))[0]
        for code in range(codes.max() + 1) if codes.max() < MOST_CATEGORIES else ():
            members = np.unique(owners[codes == code])
            if np.isin(members, index).sum() < _FOR_EACH_CATEGORY:
                parts.append(members[:_FOR_EACH_CATEGORY])
    return np.unique(np.concatenate(parts))


def rare_terms(model: Model, paths: Paths) -> list[int]:
    """The places of those that rest on so few subjects that a sample holds them all."""
    terms, z, owners = model.terms, covariates_of(model, paths), owners_of(paths)

    def is_rare(points: Array) -> bool:
        return len(np.unique(owners[points])) < _FOR_EACH_CATEGORY

    def is_baseline(term: Term) -> Array:
        own = z[:, [other.covariate == term.covariate for other in terms]]
        return (own == own.min(0)).all(1)

    return [
        j
        for j, term in enumerate(terms)
        if is_rare(z[:, j] != np.median(z[:, j])) or (term.category and is_rare(is_baseline(term)))
    ]


def spelled_adjustment(adjust: Adjust) -> Phrase:
    targets = targets_of(adjust)
    shown = targets[VALUE] if list(targets) == [VALUE] else targets
    words = [f"{target}={','.join(names)}" for target, names in targets.items()]
    words = [word.removeprefix(f"{VALUE}=") if word.count("=") == 1 else word for word in words]
    return Phrase(f"adjust={shown!r}", typed_flag("adjust", *words))


def open_targets(model: Model, name: str) -> list[str]:
    """The targets for which the covariate could still be allowed."""
    terms = [term for term in model.terms if term.covariate == name]
    if any(term.action in (SHIFTS, ACCUMULATES) for term in terms):  # An effect may do for either.
        return []
    if model.process.needs_doses:
        return [] if terms else ["clearance", "volume"]
    sees_levels = model.start.is_modelled or model.process.has_pull
    targets = {ADDS: VALUE, TILTS: SLOPE} if sees_levels else {TILTS: SLOPE}
    return [target for action, target in targets.items() if all(t.action != action for t in terms)]
