"""`log_likelihood` is one function, traced or not, and in the shared parameters too."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats as distributions

import sdemix_jax as sm
from sdemix_jax.estimate.path_source import InMemory
from sdemix_jax.estimate.pipeline import reduced
from sdemix_jax.marginal import held_sites
from sdemix_jax.model.shared_names import shared_numbers
from tests.model.test_agreement import CASES, drawn, model_and_population

# `benchmarks.traced` has every pair. Each takes seconds to compile.
FEW = [case for case in CASES if case[0] == "brownian"]
FEW += [(process, "normal") for process in ("mean_reverting", "logistic", "curve", "hidden")]
FEW += [("compartments", "lognormal")]


def simulated(process, outcome, n=40):
    """The statistics, a mixture near the truth, and the values of all that is shared."""
    model, mean, covariance = model_and_population(process, outcome)
    stats = reduced(model, InMemory(drawn(model, mean, covariance, n, 0)))
    mixture = sm.Mixture([0.3, 0.7], [mean - 0.2, mean + 0.1], [0.7 * covariance, covariance])
    return stats, mixture, shared_values(stats)


def shared_values(stats):
    model = stats.sde.core
    numbers = shared_numbers(model).items()
    return {label: float(each.of(model.parameters[each.name].value)) for label, each in numbers}


def disagreements(process, outcome):
    """In float32: of jit and vmap with the plain call, and of a gradient with its differences."""
    stats, mixture, values = simulated(process, outcome)
    centre, size = np.array(list(values.values())), mixture.means.size

    def each(x, moves_shared=True):
        means = mixture.means + x[:size].reshape(mixture.means.shape)
        moved = sm.Mixture(mixture.weights, means, mixture.covariances * (1 + x[size]))
        shared = dict(zip(values, centre * (1 + x[size + 1 :]), strict=True))
        return sm.log_likelihood(moved, stats, shared=shared if moves_shared else None)

    points = np.random.default_rng(0).uniform(-0.05, 0.05, (2, size + 1 + len(values)))
    steps = 1e-4 * np.eye(points.shape[1])
    slopes = [(each(points[0] + h) - each(points[0] - h)).sum() / 2e-4 for h in steps]

    def with_gradient(x):
        found, pull_back = jax.vjp(each, x)
        return found, pull_back(jnp.ones_like(found))[0], each(x, False)

    found, gradients, unshared = jax.jit(jax.vmap(with_gradient))(points)
    plain = sm.log_likelihood(mixture, stats)
    return {
        "values": max(
            np.abs(found - np.array([each(x) for x in points])).max(),
            np.abs(unshared - np.array([each(x, False) for x in points])).max(),
            np.abs(jax.jit(sm.log_likelihood)(mixture, stats) - plain).max(),
            np.abs(each(0 * points[0]) - plain).max(),
        ),
        "gradients": np.abs(gradients[0] - np.array(slopes)).max() / np.abs(slopes).max(),
    }


@pytest.mark.parametrize(
    "process, outcome",
    [pytest.param(*c, marks=[pytest.mark.slow] * (c[0] != "brownian")) for c in FEW],
)
def test_plain_and_traced_calls_agree_and_gradients_match_differences(process, outcome):
    found = disagreements(process, outcome)
    assert found["values"] < 3e-3 and found["gradients"] < 2e-3


@pytest.fixture(scope="module")
def adjusted():
    rng, n, times = np.random.default_rng(0), 30, np.array([0, 0.5, 2, 3, 4.5])
    dose, arm = rng.normal(2, 1, (n, 5)), np.arange(n)[:, None] % 2
    walk = (0.4 * np.sqrt(np.diff(times, prepend=0)) * rng.normal(size=(n, 5))).cumsum(1)
    lines = rng.normal(500, 2, (n, 1)) + (rng.normal(1, 0.5, (n, 1)) + 0.6 * arm) * times
    frame = pd.DataFrame({"id": np.arange(n).repeat(5), "time": np.tile(times, n)})
    frame["x"] = rng.normal(lines + walk - 0.8 * dose, 0.3).ravel()
    frame = frame.assign(dose=dose.ravel(), arm=arm.repeat(5))
    paths = sm.read_paths(frame, "id", "time", "x", covariates="arm", varying="dose")
    options = {"random": ["start", "drift"], "adjust": {"value": "dose", "drift": "arm"}}
    return frame, sm.statistics(sm.sdes.brownian(), paths, "exact", "estimate", **options)


LINES = sm.Mixture([0.4, 0.6], [[498, 1], [499, 1.5]], [np.diag([4, 0.2]), [[3, 0.3], [0.3, 0.3]]])


def test_a_linear_model_is_exact_far_from_its_estimates(adjusted):
    (frame, stats), expected = adjusted, []
    shared = {"sigma": 1.1, "noise": 0.1, "dose": 0.5, ("drift", "arm"): -1.0}
    for _, own in frame.groupby("id"):
        t = own["time"].to_numpy()
        design, dose = np.column_stack([np.ones(5), t]), own["dose"] - frame["dose"].mean()
        left = own["x"] - 0.5 * dose + (own["arm"] - 0.5) * t
        within = 1.1**2 * np.minimum.outer(t, t) + 0.1**2 * np.eye(5)
        each = (
            np.log(a)
            + distributions.multivariate_normal(design @ m, within + design @ c @ design.T).logpdf(
                left
            )
            for a, m, c in zip(LINES.weights, LINES.means, LINES.covariances, strict=True)
        )
        expected.append(np.logaddexp(*each))
    traced = jax.jit(
        lambda values: sm.log_likelihood(
            LINES, stats, shared=dict(zip(shared, values, strict=True))
        )
    )
    for found, error in (
        (sm.log_likelihood(LINES, stats, shared=shared), 1e-4),
        (sm.log_likelihood(LINES, stats, shared=shared, exact=True), 1e-4),
        (traced(list(shared.values())), 2e-3),
    ):
        np.testing.assert_allclose(found, expected, atol=error, rtol=0)


def test_the_papers_model_gives_a_density_too():
    truth, times = sm.Mixture([1], [0.5], [0.2]), np.linspace(0, 2, 21)
    paths = sm.simulate(sm.sdes.brownian(0.3), truth, times, 0.0, 10)
    stats = sm.statistics(sm.sdes.brownian(0.3), paths)

    def expected(sigma):
        law = distributions.multivariate_normal(
            np.full(20, 0.05), 0.002 + 0.1 * sigma**2 * np.eye(20)
        )
        return law.logpdf(np.diff(paths.values))

    np.testing.assert_allclose(
        jax.jit(lambda: sm.log_likelihood(truth, stats))(), expected(0.3), atol=1e-4
    )
    np.testing.assert_allclose(
        sm.log_likelihood(truth, stats, shared={"sigma": 0.5}), expected(0.5)
    )
    fit = sm.fit_mle(stats, 1)
    assert fit.log_likelihood == pytest.approx(sm.log_likelihood(fit.mixture, stats).sum())


def error_of_a_change(stats, mixture, shared):
    """As a share of the sizes of the subjects' exact changes."""
    changes = [
        sm.log_likelihood(mixture, stats, shared=shared, exact=exact)
        - sm.log_likelihood(mixture, stats, exact=exact)
        for exact in (False, True)
    ]
    return np.abs(np.subtract(*changes)).sum() / np.abs(changes[1]).sum()


@pytest.mark.parametrize(
    "process, outcome",
    [case for case in CASES if case[0] == "brownian"]
    + [("mean_reverting", outcome) for outcome in ("normal", "limits")],
)
def test_each_shared_parameter_changes_it_as_it_does_the_exact_likelihood(process, outcome):
    stats, mixture, values = simulated(process, outcome)
    for name, value in values.items():
        assert error_of_a_change(stats, mixture, {name: 1.1 * value}) < 0.2, name


def test_the_sites_alone_fail_that(monkeypatch):
    monkeypatch.setattr(held_sites.Remainder, "at", lambda *_: 0.0)
    stats, mixture, values = simulated("brownian", "ordinal")
    assert error_of_a_change(stats, mixture, {"cuts[2]": 1.1 * values["cuts[2]"]}) > 0.2


@pytest.mark.parametrize("outcome", [case[1] for case in CASES if case[0] == "brownian"])
def test_no_far_value_gives_a_false_peak(outcome):
    """A sampler begins anywhere."""
    stats, mixture, values = simulated("brownian", outcome)
    rng, peak = np.random.default_rng(0), sm.log_likelihood(mixture, stats).sum()
    for _ in range(100):
        shared = {name: value * np.exp(rng.uniform(-3, 3)) for name, value in values.items()}
        shared |= {"dof": 1 + shared["dof"]} if "dof" in shared else {}
        shared |= {"cuts[2]": shared["cuts[1]"] + shared["cuts[2]"]} if "cuts[2]" in shared else {}
        wider = mixture.covariances * np.exp(rng.uniform(-3, 5))
        other = sm.Mixture(mixture.weights, mixture.means + rng.normal(size=2), wider)
        assert sm.log_likelihood(other, stats, shared=shared).sum() < peak + 10


def test_subjects_whose_sites_never_agree_make_no_false_peak(shared):
    paths = sm.read_paths(shared / "data/panels/liver.csv", value="value")
    options = {"random": ["start", "growth"], "family": "student", "checks": False}
    stats = sm.statistics(sm.sdes.geometric(), paths, **options)
    mixture, noise = sm.fit_mle(stats, 1).mixture, stats.sde.parameters["noise"]
    for factor in (0.8, 1.2):
        assert error_of_a_change(stats, mixture, {"noise": factor * noise}) < 0.15


@pytest.mark.parametrize(
    "call, words",
    [
        (
            lambda s: sm.log_likelihood(LINES, s, shared={"sigm": 1}),
            "'sigma', 'noise', 'arm', 'dose'",
        ),
        (lambda s: sm.log_likelihood(LINES, s, shared=[0.1]), "must map names"),
        (
            lambda s: sm.log_likelihood(LINES, s, shared={"noise": -1}),
            "'noise' a value that it cannot",
        ),
        (lambda s: sm.log_likelihood(LINES, s, shared={"dose": np.nan}), "must be finite"),
        (lambda s: sm.log_likelihood(LINES, s, shared={"dose": "1"}), "one number"),
        (
            lambda s: jax.jit(lambda x: sm.log_likelihood(LINES, s, shared={"dose": x}))(
                np.ones(2)
            ),
            r"shape \(2,\)",
        ),
        (
            lambda s: jax.jit(lambda s: sm.log_likelihood(LINES, s, shared={"dose": 1}))(s),
            "close over",
        ),
        (lambda s: jax.jit(lambda: sm.log_likelihood(LINES, s, exact=True))(), "cannot be traced"),
        (
            lambda s: jax.jit(sm.log_likelihood)(jax.tree.map(lambda a: a[None], LINES), s),
            r"\(M, 2, 2\)",
        ),
    ],
)
def test_bad_arguments_are_told_what_is_expected(adjusted, call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(adjusted[1])
