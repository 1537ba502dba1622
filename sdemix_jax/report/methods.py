"""A paragraph that states the data, the model and the method, as a paper must."""

import numpy as np

from ..base.notes import Note, has_kind
from ..base.wording import counted, joined, picked
from ..data.paths import Paths, end_to_end, first_times_of, last_times_of, unequal_weights
from ..estimate.statistics import model_and_paths
from ..inference.diagnostics import convergence_notes
from ..inference.prior import Prior
from ..model.dosing import begins_before_doses
from ..model.model import Model
from ..model.parameters import Role
from ..results.classification import relative_entropy
from ..results.mle import MLEResult
from ..results.nuts import NUTSResult
from ..results.posterior import PosteriorResult
from ..results.stored_result import Result
from ..results.ttmcmc import TTMCMCResult
from ..selection.explanation import for_each_marker, in_a_sentence
from .answer import classes_in_words
from .predictor_words import predictors_in_methods
from .remarks import remarks_on

_LIBRARIES = {"sdemix-jax": "sdemix-jax", "jax": "JAX", "numpy": "NumPy"}
_USED_BY = {"mle": {"optax": "optax"}, "ttmcmc": {"arviz": "ArviZ"}}
_USED_BY["nuts"] = {"numpyro": "NumPyro", "arviz": "ArviZ"}
_LIKELIHOODS = {
    "euler": "that of the Euler scheme",
    "exact": "exact",
    "filter": "approximated by a sigma-point filter",
}


def _data(paths: Paths) -> str:
    what = joined([repr(name) for name in paths.coordinates or paths.core.labels[1:]])
    subjects, lengths = counted(len(paths), "subject"), paths.lengths
    if paths.core.ends_only:
        return f"We analysed {what} in {subjects}."
    each = f"{lengths.min():,} to {lengths.max():,} each, with a median of {np.median(lengths):g}"
    each = each if np.ptp(lengths) else f"{lengths[0]:,} each"
    return f"We analysed {what} in {subjects}, at {lengths.sum():,} time points ({each})."


def _clock(model: Model, paths: Paths) -> str:
    firsts, origin = first_times_of(paths), model.origin
    ends = (
        paths.core.when(t).removeprefix("time ") for t in (firsts.min(), last_times_of(paths).max())
    )
    span = f"Time was {paths.core.labels[0]!r}, from {' to '.join(ends)}"
    if paths.core.calendar and paths.core.calendar.counted:
        span += ", with the distinct dates taken as equal steps"
    if begins_before_doses(model, paths):
        return f"{span}, and each subject's course began at its own first dose or point."
    if origin is None and np.ptp(firsts):
        return f"{span}, and each subject's course began at its own first point."
    begin = paths.core.when(firsts[0] if origin is None else origin).removeprefix("time ")
    return f"{span}, on one clock on which all courses began at {begin}."


def _missing(paths: Paths) -> str:
    def affected(kind: str) -> int:
        notes = [note for note in paths.warnings if isinstance(note, Note) and note.kind == kind]
        return len({subject for note in notes for subject in note.subjects})

    sentences = ["No missing value was imputed, and every observed one was used."]
    if count := affected("missing values"):
        sentences.append(f"Some entries were empty for {counted(count, 'subject')}.")
    if count := affected("empty subjects"):
        sentences.append(f"We left out {counted(count, 'subject')} with no values at all.")
    if has_kind(paths.warnings, "before doses"):
        sentences[0] = "No missing value was imputed. Those before a first dose were left out."
    if count := affected("merged repeats"):
        sentences.append(f"Values at the same time were merged for {counted(count, 'subject')}.")
    if count := int(np.isnan(end_to_end(paths)).sum()):
        sentences.append(f"Within the time points, {counted(count, 'value')} had no entry.")
    return " ".join(
        [*sentences, "Gaps and any unmodelled dropout were taken to be missing at random."]
    )


def _weighting(result: Result, paths: Paths) -> list[str]:
    if (counts := unequal_weights(paths)) is None:
        return []
    errors = "Errors" if isinstance(result, MLEResult) else "The errors of shared parameters"
    return [
        "Each subject's log-likelihood was multiplied by its sampling weight, scaled to Kish's "
        f"effective size of {counts.sum():,.0f}. {errors} came from the sandwich estimator, with "
        "no allowance for strata or clusters. The model's form and its checks were unweighted."
    ]


def _model(model: Model, paths: Paths, was_interrupted: bool) -> list[str]:
    families = for_each_marker(model, lambda c: model.families[c].name.replace("_", " "))
    how = "approximated by expectation propagation" if model.needs_sites else None
    sentences = [
        in_a_sentence(model, paths, with_clock=False),
        f"The likelihood was {how or _LIKELIHOODS[model.method]}.",
        f"The family was {families}.",
        *remarks_on(model, paths).methods,
    ]
    if model.explanation:
        tried = counted(len(model.explanation.models), "model")
        sentences.append(
            f"This was the best of {tried} in a stepwise search by BIC, and the intervals "
            "do not allow for that choice."
        )
        sentences += ["The search was interrupted before its end."] * was_interrupted
    return sentences


def _numbers(values: np.ndarray) -> str:
    return np.array2string(
        np.squeeze(values), 1000, separator=", ", formatter={"all": "{:.3g}".format}
    ).replace("\n", "")


def _prior(prior: Prior) -> str:
    widths = f"{prior.dof:g} degrees of freedom and the scale {_numbers(prior.scale)}"
    means = (
        f"about {_numbers(prior.mean)} with {prior.mean_scale:g} times their component's covariance"
    )
    if prior.learned:
        widths, means = "a scale learned from the data", "about the centre of the data"
    return (
        f"Under the {'default ' * prior.learned}prior, the covariances were inverse Wishart with "
        f"{widths}, the means normal {means}, and the weights' logits normal with variance "
        f"{prior.weight_variance:g}."
    )


def _sampling(result: PosteriorResult) -> str:
    r_hats, sizes = np.transpose(list(result.diagnostics.values()))
    draws = len(result.draws.weights) // result.chains
    found = [
        f"the largest R-hat was {r_hats.max():.3f}",
        f"the smallest effective sample size {sizes.min():,.0f}",
    ]
    if isinstance(result, NUTSResult):
        found.append(f"the number of divergent transitions {result.divergences}")
    if isinstance(result, TTMCMCResult):
        found.append(f"the Monte Carlo error of P(M) at most {result.errors.max():.3f}")
    is_short = bool(convergence_notes(result.diagnostics, "")) or any(
        has_kind(result.warnings, kind)
        for kind in ("divergences", "step limit", "rough components", "interrupted")
    )
    return (
        f"With {counted(result.chains, 'chain')} of {draws:,} draws after warm-up, {joined(found)}"
        f"{', which falls short of the criteria for convergence' * is_short}."
    )


def _maximum(result: MLEResult) -> list[str]:
    shape = "diagonal" if result.diagonal else "full"
    sentences = [f"Each component had its own {shape} covariance."]
    if result.equal:
        sentences = ["All components had one covariance."]
    if fixed := picked(result.stats.names, result.fixed):
        names = joined([repr(name) for name in fixed])
        sentences.append(f"In this fit, though, all subjects were given one value of {names}.")
    sentences.append(
        f"Of {counted(result.starts, 'start')}, {result.starts_at_best} reached the maximum."
    )
    if has_kind(result.warnings, "not converged"):
        sentences.append("The optimiser did not converge.")
    return sentences + ["The maximum lay on a boundary of the parameters."] * bool(result.boundary)


def _inference(result: Result, by_bic: bool) -> list[str]:
    mixture = "The subjects' effects were drawn from a normal mixture"
    sized = f"{mixture} with {counted(result.components, 'component')}{' (chosen by BIC)' * by_bic}"
    if isinstance(result, MLEResult):
        return [f"{sized}, fitted by maximum likelihood with no prior.", *_maximum(result)]
    assert isinstance(result, PosteriorResult)
    sampler = f"{sized}, sampled by NUTS."
    if isinstance(result, TTMCMCResult):
        sampler = (
            f"{mixture} whose number of components M was uniform from 1 to "
            f"{result.prior.max_components}, sampled by transdimensional transformation-based "
            "MCMC (Maitra and Bhattacharya)."
        )
    return [sampler, _prior(result.prior), _sampling(result)]


def _groups(result: Result) -> list[str]:
    grouping = result.grouping
    sentences = ["Components that no valley of the density divides were counted as one group."]
    if continuum := grouping.separate.continuum:
        sentences.append(
            "The mixture was weighed by BIC against one population whose effects lie about a "
            f"curve, which had the probability {continuum.probability:.2f} and counts as one group."
        )
    if grouping is not grouping.separate and isinstance(result, TTMCMCResult):
        sentences.append(f"The classes are those of the draws with M = {grouping.count}.")
    if grouping.count > 1:
        entropy = relative_entropy(grouping.memberships(grouping.count))
        sentences.append(
            f"Subjects were assigned to the likeliest of {grouping.count} {grouping.plural} "
            f"(relative entropy {entropy:.2f})."
        )
    return sentences + classes_in_words(result)


def _checks(result: Result) -> str:
    if (adequacy := result.adequacy) is None:
        return "The fit was not checked against replicated data."
    checks = counted(len(adequacy.verdicts), "check")
    done = f"We compared the data with replicates from the fit in {checks}"
    if not (failed := adequacy.failed):
        return f"{done}, all of which were passed."
    cause = failed[0].finding
    return f"{done}. The model failed {len(failed)}, so the groups are provisional: {cause}."


def _software(result: Result) -> str:
    names = _LIBRARIES | _USED_BY[result.method]
    used = [f"{name} {result.versions.get(key, 'unknown')}" for key, name in names.items()]
    return f"We used {joined(used)}, with the seed {result.seed}."


def methods_paragraph(result: Result, by_bic: bool = False) -> str:
    sentences = [
        f"We analysed {counted(len(result.stats), 'subject')} by their statistics U and V."
    ]
    if result.stats.sde is not None:
        model, paths = model_and_paths(result.stats)
        sentences = [
            _data(paths),
            _clock(model, paths),
            _missing(paths),
            *_weighting(result, paths),
            *_model(model, paths, has_kind(result.warnings, "search interrupted")),
        ]
        if model.parameters.names(Role.SHARED):
            sentences.append("What all subjects share was estimated by maximum likelihood.")
    sentences += [*_inference(result, by_bic), *_groups(result), *predictors_in_methods(result)]
    sentences += [_checks(result), _software(result)]
    return " ".join(sentences)
