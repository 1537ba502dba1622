"""The joint likelihood of values and events, against SciPy and brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import sdemix_jax as sm
from sdemix_jax.estimate.optimiser import component_scores
from sdemix_jax.marginal.integration import component, log_integral
from sdemix_jax.marginal.model_likelihood import likelihood_of
from sdemix_jax.model.outcomes.event import ASSOCIATION, BASELINE, Association, Event
from sdemix_jax.model.specification import specified_model
from sdemix_jax.model.terms import ADDS, MULTIPLIES, Term

HAZARD = Event(0, (2.0, 4.0), (-2.0, -1.2), (Association(0.7, centre=1.0, scale=2.0),))
MEAN, COVARIANCE = np.array([1.0, 0.2]), np.array([[0.5, 0.03], [0.03, 0.04]])
# A late entry, a long silence, an event at the last point, one at the first, and no time at risk.
TIMES = [[1.0, 2, 3.5], [0.0], [0.0, 2.5], [3.0], [0.5]]
VALUES = [[1.0, 2, 2], [0.0], [1.0, 3], [2.0], [1.0]]
ENDS, HAPPENED = [4.7, 6, 2.5, 3, 0.5], [1, 0, 1, 1, 0]
PATHS = sm.Paths.from_arrays(TIMES, VALUES, event=(ENDS, HAPPENED))


def joint(sigma=0, family="normal", hazard=HAZARD, coordinates=()):
    noise = 0.4 if family == "normal" else 0.0
    model = specified_model(
        sm.sdes.brownian(sigma), coordinates, "exact", noise, ["start", "drift"], family=family
    )
    return replace(model.with_events(hazard), origin=0.0)


def log_hazard(t, eta):
    return np.interp(t, [2, 4], [-2, -1.2]) + 0.7 * (eta - 1)


def log_values(values, eta, family):
    if family == "normal":
        return stats.norm.logpdf(values, eta, 0.4)
    return stats.poisson.logpmf(values, np.exp(eta))


def follow_up(log_rate, i):
    total = integrate.quad(lambda t: np.exp(log_rate(t)), TIMES[i][0], ENDS[i], points=[2, 3.5, 4])[
        0
    ]
    return HAPPENED[i] * log_rate(ENDS[i]) - total


def at_effects(model, paths, theta):
    likelihood = likelihood_of(model, paths)
    return likelihood.log_density(
        likelihood.parameters_at(np.tile(theta, (len(paths), 1, 1)))[:, 0]
    )


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_given_the_effects_it_is_the_density_of_the_values_and_of_the_end(family):
    expected = [
        log_values(x, 0.5 + 0.4 * np.array(t), family).sum()
        + follow_up(lambda t: log_hazard(t, 0.5 + 0.4 * t), i)
        for i, (t, x) in enumerate(zip(TIMES, VALUES, strict=True))
    ]
    assert at_effects(joint(family=family), PATHS, [0.5, 0.4]) == pytest.approx(expected, abs=2e-4)


def test_a_covariate_acts_on_the_hazard_from_its_visit_on_and_through_the_value():
    terms = Term("hazard", MULTIPLIES, "dose"), Term("value", ADDS, "dose")
    model = joint().with_terms(terms).fixed({terms[0].name: 0.9, terms[1].name: -0.3})
    doses = [[0.0, 1, 2], [1.0], [0.0, 5], [1.0], [0.0]]
    paths = replace(PATHS, varying=pd.DataFrame({"dose": np.concatenate(doses)}))

    def expected(i):
        def log_rate(t):  # A dose that begins with the event cannot have caused it.
            dose = doses[i][max(np.searchsorted(TIMES[i], t) - 1, 0)]
            return log_hazard(t, 0.5 + 0.4 * t - 0.3 * dose) + 0.9 * dose

        eta = 0.5 + 0.4 * np.array(TIMES[i]) - 0.3 * np.array(doses[i])
        return log_values(VALUES[i], eta, "normal").sum() + follow_up(log_rate, i)

    assert at_effects(model, paths, [0.5, 0.4]) == pytest.approx(
        list(map(expected, range(5))), abs=2e-4
    )


def test_of_a_vector_state_the_hazard_follows_the_first_coordinate():
    values = [np.column_stack([x, 9 - np.array(x)]) for x in VALUES]
    paths = sm.Paths.from_arrays(TIMES, values, event=(ENDS, HAPPENED))
    second = [
        log_values(x[:, 1], 8 - np.array(t), "normal").sum()
        for t, x in zip(TIMES, values, strict=True)
    ]
    found = at_effects(joint(coordinates=("x", "y")), paths, [0.5, 8, 0.4, -1])
    assert found == pytest.approx(at_effects(joint(), PATHS, [0.5, 0.4]) + second, abs=2e-4)


def by_brute_force(sigma, family, size=200_000):
    rng, t = np.random.default_rng(0), np.linspace(0, 6, 61)
    start, drift = rng.multivariate_normal(MEAN, COVARIANCE, size).T
    moves = sigma * 0.1**0.5 * rng.standard_normal((len(t), size)) * (t > 0)[:, None]
    eta, found = start + drift * t[:, None] + moves.cumsum(0), []
    log_rates = log_hazard(t[:, None], eta)
    for times, values, end, happened in zip(TIMES, VALUES, ENDS, HAPPENED, strict=True):
        seen, last = np.round(np.multiply(times, 10)).astype(int), round(10 * end)
        logs = log_values(np.c_[values], eta[seen], family).sum(0) + happened * log_rates[last]
        logs -= integrate.trapezoid(np.exp(log_rates[seen[0] : last + 1]), dx=0.1, axis=0)
        found.append(special.logsumexp(logs) - np.log(size))
    return np.array(found)


def integrated(model):
    likelihood = likelihood_of(model, PATHS)
    return log_integral(likelihood, component(likelihood, MEAN, COVARIANCE), 1)


@pytest.mark.parametrize("sigma, family", [(0, "normal"), (0.4, "normal"), (0.4, "poisson")])
def test_over_a_population_it_agrees_with_brute_force_and_a_wrong_association_does_not(
    sigma, family
):
    expected = by_brute_force(sigma, family)
    assert integrated(joint(sigma, family)) == pytest.approx(expected, abs=0.02)
    wrong = joint(sigma, family, HAZARD.at({ASSOCIATION: 0.35}))
    assert np.abs(integrated(wrong) - expected).max() > 3 * 0.02


def test_the_scores_of_the_hazard_are_the_slopes_of_the_likelihood():
    likelihood = likelihood_of(joint(0.4), PATHS)
    layout, normal = likelihood.layout, component(likelihood, MEAN, COVARIANCE)
    moved = layout.places(ASSOCIATION, BASELINE)
    scores = component_scores(likelihood, normal, moved, np.ones(layout.size), 1).by_mean[:, moved]
    for score, step in zip(scores.T, 0.02 * np.eye(layout.size)[moved], strict=True):
        up, down = (
            integrated(joint(0.4).at(layout.values(likelihood.known[0] + s))) for s in (step, -step)
        )
        assert score == pytest.approx((up - down) / 0.04, abs=0.01)


def test_competing_hazards_follow_both_markers_and_count_only_their_own_ends():
    causes = ["fall", "none", "other", "fall", "none"]
    frame = PATHS.to_frame().assign(b=lambda f: 3 - f["value"])
    frame["cause"] = np.repeat(causes, PATHS.lengths)
    reading = {"event": ("end", "cause", "fall"), "competing": ["other"]}
    paths = sm.read_paths(frame.drop(columns="event"), value=["value", "b"], **reading)
    first = replace(
        HAZARD, associations=(*HAZARD.associations, Association(-0.5, 2.0, suffix="_b"))
    )
    second = Event(
        0, (0.0,), (-1.5,), (Association(), Association(0.3, suffix="_b")), True, "other", 1
    )
    model = joint(coordinates=("value", "b")).with_events(first, second)
    rates = {
        "fall": lambda t: log_hazard(t, 0.5 + 0.4 * t) - 0.5 * (2.5 - 0.3 * t - 2),
        "other": lambda t: -1.5 + 0.3 * (2.5 - 0.3 * t),
    }
    expected = [
        log_values(x, 0.5 + 0.4 * np.array(t), "normal").sum()
        + log_values(3 - np.array(x), 2.5 - 0.3 * np.array(t), "normal").sum()
        + sum(
            follow_up(rate, i) - (causes[i] not in (name, "none")) * rate(ENDS[i])
            for name, rate in rates.items()
        )
        for i, (t, x) in enumerate(zip(TIMES, VALUES, strict=True))
    ]
    assert at_effects(model, paths, [0.5, 2.5, 0.4, -0.3]) == pytest.approx(expected, abs=2e-4)
