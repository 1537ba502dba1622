"""`random=` and `stationary=`: what differs between subjects."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import arguments
from ..base.notes import Phrase, option, refusal, spell, typed_flag
from ..base.wording import listing
from . import sdes
from .model import Model, start_of
from .parameters import (
    COEFFICIENT,
    EFFECT,
    LOG_NOISE,
    LOG_SIGMA,
    SIGMA,
    START,
    Name,
    Parameter,
    Role,
    effect,
)
from .processes.curve import SHAPES
from .processes.process import Process
from .processes.timing import PACE, SHIFT

_SCALES = {"sigma": "log_sigma", "noise": "log_noise"}  # Their names in θ.


_OR_PER_SUBJECT = spell(
    ". For long paths you can instead ",
    Phrase(
        "make the SDE with per_subject=True and sigma=None.", "pass --per-subject, without --sigma."
    ),
)


def varied(
    model: Model, random: Sequence[str] | str | None, stationary: bool, adjusted: Sequence[str] = ()
) -> Model:
    """The model with that θ. What is shared keeps any value that it had, and is otherwise open.

    A covariate that is still to be `adjusted` for holds a place in θ for `with_adjustment` to fill.
    """
    process, table = model.process, model.parameters
    coefficients = _coefficient_words(model, adjusted)
    words = model.names if random is None else _names(process, random, coefficients)
    stationary = arguments.switch("stationary", stationary) or (random is None and model.stationary)
    if (words, stationary) == (model.names, model.stationary):
        return model
    named = {word: Name(COEFFICIENT, word) for word in words}
    named |= {name.word: name for name in (LOG_SIGMA, LOG_NOISE, *process.starts)}
    named |= {word: effect(word) for word in process.effects}
    names, before = tuple(named[word] for word in words), table.random
    starts = [Parameter(name) for name in process.starts if name in names]
    if starts and process.has_own_start:
        problem = "This SDE says itself where its state begins. Leave 'start' out of "
        raise refusal(problem, option("random"), ".")
    if stationary:
        _require_equilibrium(process, bool(starts))
    shared = [name for name in before if name not in names]
    places = [Parameter(n) for n in names if n.section == COEFFICIENT and n not in table]
    table = table.replacing(COEFFICIENT, [*table.section(COEFFICIENT), *places])
    table = table.replacing(START, starts)
    table = table.opened(*(n for n in shared if n.section in (EFFECT, COEFFICIENT)))
    table = table.fixed({name: 0.0 for name in (LOG_SIGMA, LOG_NOISE) if name in shared})
    table = table.at(dict.fromkeys(names, 0.0)).changed(names, role=Role.RANDOM, is_open=False)
    model = replace(
        model,
        start=start_of(process, table, stationary),
        parameters=replace(table, random=names),
        per_subject=model.per_subject and LOG_SIGMA not in names,
        reference=None,
        first_moments=None,
    )
    if LOG_SIGMA in names:
        model = model.fixed({SIGMA: 1.0})
    elif LOG_SIGMA in before:
        model = model.opened(SIGMA)
    if LOG_NOISE in names:
        return _with_noise_ratios(model)
    return model.with_noise(0.0) if LOG_NOISE in before else model


def _with_noise_ratios(model: Model) -> Model:
    if names := [family.name for family in model.families if not family.has_noise]:
        problem = f"The {names[0]} family has no noise that could differ. Leave it out"
        raise refusal(problem, " of ", option("random"), ".")
    noise = model.noise
    return model.with_noise(noise / noise.max() if np.ndim(noise) and noise.all() else 1.0)


def _coefficient_words(model: Model, adjusted: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The names in θ for which a covariate can stand, and each of those for itself."""
    terms = [term for term in model.terms if term.word]
    found = {t.covariate: tuple(u.word for u in terms if u.covariate == t.covariate) for t in terms}
    return {name: (name,) for name in adjusted} | found | {t.word: (t.word,) for t in terms}


def _names(
    process: Process, random: Sequence[str] | str, coefficients: dict[str, tuple[str, ...]]
) -> tuple[str, ...]:
    if not isinstance(random, Iterable) or isinstance(random, set | frozenset):
        raise TypeError(f"`random` must be a list of names, in order, but is {random!r}.")
    given, effects = arguments.one_or_several(random), process.effects
    if process.is_curve:
        own = [word for word in given if isinstance(word, str) and word in coefficients]
        own = [word for word in own if word not in (*effects, *_SCALES, SHAPES)]
        names = list(_curve_names(effects, [word for word in given if word not in own]))
        return (*names, *dict.fromkeys(name for word in own for name in coefficients[word]))
    # Each word stands for names in θ. A user's own effect takes a word over.
    starts = tuple(name.word for name in process.starts)
    meanings = coefficients | process.words
    meanings |= {"sigma": ("log_sigma",), "noise": ("log_noise",), "start": starts}
    meanings |= {name: (name,) for name in (*effects, *_SCALES.values(), *starts)}
    allowed = dict.fromkeys([*process.words, *effects, *_SCALES, "start", *coefficients])
    choose = spell("Give ", option("random"), f" one or more of {listing(list(allowed), 20)}.")
    choose = spell(
        choose, " A covariate that changes over time must be in ", option("adjust"), " too."
    )
    if unknown := [word for word in given if not isinstance(word, str) or word not in meanings]:
        raise refusal(f"This SDE has no {listing(unknown)} to differ between subjects. ", choose)
    words = [word for word in given for _ in meanings[word]]
    names = [name for word in given for name in meanings[word]]
    if repeated := [words[j] for j, name in enumerate(names) if name in names[:j]]:
        raise refusal(option("random"), f" repeats {listing(repeated[:1])}. Name each once.")
    if not names:
        raise refusal("Something must differ between subjects, or there are no groups. ", choose)
    if len({name in names for name in starts}) > 1:
        raise refusal(
            "The start differs in all coordinates or in none. Give ",
            option("random"),
            " the word 'start'.",
        )
    return tuple(names)


def _curve_names(effects: tuple[str, ...], given: list[Any]) -> tuple[str, ...]:
    scales = [name for word, name in _SCALES.items() if word in given or name in given]
    timing = [word for word in effects if word in (SHIFT, PACE)]
    others = [word for word in as_given(given) if word not in list(_SCALES)]
    if others not in ([SHAPES], [SHAPES, *timing], list(effects)):
        raise refusal(
            "The weights of a curve's shapes always differ, and they include its start. Leave out ",
            option("random"),
            ", or give ",
            spelled_random([SHAPES, "sigma"]),
            " if sigma differs too. So may 'noise', or an adjusted covariate's coefficient.",
        )
    return (*effects, *scales)


def _require_equilibrium(process: Process, random_start: bool) -> None:
    if process.is_curve:
        raise refusal(
            "A curve has no equilibrium to start in. Leave out ", option("stationary", True), "."
        )
    if not process.reverts:
        able = sdes.names_where(lambda other: other.reverts)
        raise refusal(
            option("stationary", True),
            f" needs a normal equilibrium to start in, and "
            f"{process.name or 'this SDE'} has none here. Use {' or '.join(able)} "
            "with a positive rate, or SDE.general with a drift that is linear in x and a "
            "diffusion that is constant, neither with t in it. Or put 'start' in ",
            option("random"),
            " instead.",
        )
    if random_start:
        why = spell(
            "With ", option("stationary", True), " the start follows from the other effects"
        )
        raise refusal(
            why, ", so it cannot be in ", option("random"), " too. Leave out one of the two."
        )


def as_given(names: Iterable[str]) -> list[str]:
    """Names in θ, as `random=` spells them."""
    return [name.removeprefix("log_") if name in list(_SCALES.values()) else name for name in names]


def spelled_random(names: Sequence[str]) -> Phrase:
    given = as_given(names)
    return Phrase(f"random={given!r}", typed_flag("random", ",".join(given)))


def also_random(model: Model, *names: str) -> Phrase:
    own = [SHAPES, *model.extras] if model.process.is_curve else model.names
    return spelled_random([*own, *names])


def own_spread_remedy(model: Model, *also: str) -> Phrase:
    """How to let the size of the steps differ between subjects."""
    return spell(
        "Pass ",
        also_random(model, *also, "sigma"),
        ", or 'noise' in place of 'sigma'" * model.is_noisy,
        "." if model.process.is_curve or model.process.joint else _OR_PER_SUBJECT,
    )


def own_start_remedy(model: Model, *also: str) -> Phrase:
    """How to let the first values speak of the effects."""
    settled = spell(", or ", option("stationary", True), " if each path starts in equilibrium")
    others = settled if model.process.reverts else ""
    return spell("Pass ", also_random(model, "start", *also), others, ".")
