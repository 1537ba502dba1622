"""Coefficients that differ between subjects: terms whose parameters are part of θ."""

from collections import Counter
from dataclasses import replace

from ..base.notes import option, refusal
from .model import Model
from .parameters import COEFFICIENT, Name, Role
from .terms import ADDS, Term


def _random_covariates(model: Model) -> dict[Name, str]:
    """Of each coefficient in θ. Until there are terms, a covariate holds their place by itself."""
    of_terms = {term.name: term.covariate for term in model.terms}
    names = (name for name in model.parameters.random if name.section == COEFFICIENT)
    return {name: of_terms.get(name, name.word) for name in names}


def _require_changes(covariate: str, terms: list[Term], changing: set[str]) -> None:
    if covariate in changing and any(t.moves_state and t.covariate == covariate for t in terms):
        return
    why = "never changes within a subject, so no subject shows a coefficient of its own"
    why = "shifts neither a value nor a slope" if covariate in changing else why
    problem = f"The covariate {covariate!r} {why}. Leave it out of "
    raise refusal(problem, option("random"), ".")


def _word(model: Model, term: Term, is_alone: bool) -> str:
    """Its name in θ: "dose"; or beside others of its covariate, "dose_on_slope" or "dose_on_b"."""
    markers = model.process.coordinates
    target = markers[term.coordinate] if markers and term.action == ADDS else term.target
    return term.label if is_alone else f"{term.label}_on_{target}"


def with_terms_in_their_roles(model: Model, terms: list[Term], changing: set[str]) -> Model:
    """Those that the model's θ asks for are random, and for one unit. The others are open."""
    covariates = _random_covariates(model)
    for covariate in covariates.values():
        _require_changes(covariate, terms, changing)
    random = [term for term in terms if term.moves_state and term.covariate in covariates.values()]
    uses = Counter(term.label for term in random)
    named = {t: t._replace(word=_word(model, t, uses[t.label] == 1), scale=1.0) for t in random}
    order: list[Name] = []
    for name in model.parameters.random:
        own = [term.name for term in named.values() if term.covariate == covariates.get(name)]
        order += own or [name]
    model, order = model.with_terms(named.get(t, t) for t in terms), list(dict.fromkeys(order))
    table = model.parameters.changed(order, role=Role.RANDOM, is_open=False)
    return replace(model, parameters=replace(table, random=tuple(order)))
