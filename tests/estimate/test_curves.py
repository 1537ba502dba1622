"""Curves, against dense normal densities and other programs' fits."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from scipy import stats as scipy_stats
from scipy.interpolate import BSpline
from scipy.optimize import minimize

import sdemix_jax as sm
from benchmarks.bent_designs import DESIGNS, Design, bump, fixed, irregular
from sdemix_jax.data.rows import Rows
from sdemix_jax.estimate import chunks
from sdemix_jax.estimate.curves.differences import Differences
from sdemix_jax.fitting.runners_up import moved
from sdemix_jax.marginal import kalman
from sdemix_jax.mixture.whitening import one_normal
from sdemix_jax.model import ragged
from tests.cases import mentions

curve = sm.sdes.curve
REBOUND = DESIGNS["A rebound, in few subjects"]
WANDERING = REBOUND._replace(subjects=80, times=irregular(4, 9, 10), sigma=1.0, noise=0.8)


@pytest.fixture(scope="module")
def paths():
    """A third enter late."""
    whole = WANDERING.draw(0)[0]
    cuts = [i % 3 // 2 for i in range(len(whole))]
    rows = ([row[k:] for row, k in zip(r, cuts, strict=True)] for r in (whole.times, whole.values))
    return sm.Paths.from_arrays(*rows)


@pytest.fixture(scope="module")
def markers(paths):
    rng = np.random.default_rng(0)
    values = [np.c_[x, 100 * (x[0] - x) + rng.normal(0, 300, len(x))] for x in paths.values]
    values[0][0, 0] = values[1][-1, 1] = values[2][:, 1] = np.nan
    return sm.Paths.from_arrays(paths.times, values, coordinates=["a", "b"])


def one_normal_maximum(stats):
    """As `fit_mle(stats, 1).data_log_likelihood`, with nothing to compile."""
    mean, covariance = one_normal(stats.core.evidence)
    return sm.log_likelihood(sm.Mixture([1], [mean], [covariance]), stats).sum()


def dense(stats, mean, covariance, sigma=None):
    """Each subject's log density, with the weights of the shapes normal."""
    model, found = stats.sde.core, []
    courses, parameters, origin = (
        model.process.courses,
        stats.sde.parameters,
        model.origin,
    )
    for t, x in zip(stats.paths.times, stats.paths.values, strict=True):
        t, z = (
            t - (t[0] if origin is None else origin),
            model.process.inward(x).reshape(len(t), -1),
        )
        sigmas, noises = (
            np.zeros(z.shape[1]) + np.array(v)
            for v in (sigma or parameters["sigma"], parameters["noise"])
        )
        columns = courses.columns(t).swapaxes(0, 1).reshape(z.size, -1)
        errors = np.kron(np.diag(sigmas**2), np.minimum.outer(t, t)) + np.diag(
            noises.repeat(len(t)) ** 2
        )
        rows, jacobian = [], 0.0
        for c, column in enumerate(z.T):
            picks = np.eye(z.size)[c * len(t) + np.flatnonzero(~np.isnan(column))]
            rows.append(picks if courses.basis.levels else np.diff(picks, axis=0))
            jacobian += column[~np.isnan(column)][0 if courses.basis.levels else 1 :].sum()
        pick, shapes = np.vstack(rows), columns[:, 1:]
        left = pick @ (np.nan_to_num(z.T.ravel()) - columns[:, 0] - shapes @ mean)
        whole = pick @ (shapes @ covariance @ shapes.T + errors) @ pick.T
        found.append(
            scipy_stats.multivariate_normal(cov=whole).logpdf(left)
            - jacobian * model.process.logarithmic
        )
    return np.array(found)


@pytest.mark.parametrize(
    ("data", "settings", "origin"),
    [
        ("paths", {}, None),
        ("paths", {"log": True, "period": 4.0}, -1.0),
        ("paths", {"levels": False, "log": True}, None),
        ("paths", {"sigma": 0}, "first"),
        ("markers", {}, None),
        ("markers", {"levels": False}, "first"),
    ],
)
def test_the_likelihood_is_the_dense_normal_density(request, data, settings, origin):
    stats = sm.statistics(
        curve([5], shapes=2, **settings), request.getfixturevalue(data), origin=origin
    )
    scale = 0.1 if settings.get("log") else 2.0
    mean, covariance = scale * np.array([0.5, -0.3]), scale**2 * np.array([[2, 0.4], [0.4, 1]])
    found = sm.log_likelihood(sm.Mixture([1], [mean], [covariance]), stats)
    np.testing.assert_allclose(found, dense(stats, mean, covariance), atol=2e-3)


def test_a_random_sigma_is_integrated(paths):
    stats = sm.statistics(curve([], shapes=1), paths, random=["shapes", "sigma"])
    mixture = sm.Mixture([1], [[0.5, 0.2]], [np.diag([6, 0.09])])
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    each = [dense(stats, np.array([0.5]), np.array([[6.0]]), np.exp(0.2 + 0.3 * z)) for z in nodes]
    expected = np.log(weights @ np.exp(each) / weights.sum())
    assert stats.names == ("shape1", "log_sigma")
    np.testing.assert_allclose(sm.log_likelihood(mixture, stats, exact=True), expected, atol=0.01)


@pytest.mark.parametrize(("origin", "diffusion"), [(-0.5, 0.7), (None, 0.7), (0.0, 0.0)])
def test_the_banded_sums_are_the_kalman_filters(paths, origin, diffusion):
    times, values = np.concatenate(paths.times), np.concatenate(paths.values)
    columns, begins = np.c_[np.sin(times), values], np.cumsum(paths.lengths) - paths.lengths
    grams, log_determinants = Differences.of(times, columns, paths.lengths, origin).sums(
        diffusion, 0.4
    )
    zeros, origins, weights = np.zeros((1, 2, 1, 1)), np.zeros(len(paths)), np.ones(len(times))
    if origin is None:
        columns, weights[begins] = columns - columns[begins].repeat(paths.lengths, 0), 0.0
    gaps = Rows.of(paths.lengths, times).gaps(times[begins] if origin is None else origins + origin)
    rows, one = ragged.Ragged.of(kalman.Row(gaps, weights, columns.T), paths.lengths), zeros[:, :1]
    dynamics = kalman.Dynamics(one, zeros, one + diffusion, one[0] + 0.4)
    start = kalman.Filtered.at_origin(zeros, one + 0.4 * (origin is None))
    state = ragged.scan(kalman.advance, start, dynamics, rows, 0, False)
    np.testing.assert_allclose(grams, state.gram.T[:, 0], 1e-8, 1e-9)
    np.testing.assert_allclose(log_determinants, state.log_determinant[0], 1e-8, 1e-9)


def test_the_full_mixed_model_with_wandering_is_at_the_maximum_that_scipy_finds():
    t = np.arange(7.0)
    paths = WANDERING._replace(times=fixed(*t), subjects=150).draw(1)[0]
    design = BSpline.design_matrix(t, [0, 0, 2.5, 6, 6], 1).toarray()

    def loss(x):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = x[5:]
        errors = x[0] ** 2 * np.minimum.outer(t, t) + x[1] ** 2 * np.eye(7)
        normal = scipy_stats.multivariate_normal(
            design @ x[2:5], design @ root @ root.T @ design.T + errors
        )
        return -normal.logpdf(np.array(paths.values)).sum()

    best = minimize(loss, [1, 1, 25, 15, 15, 2, 1, 1, 1, 1, 1])
    stats = sm.statistics(curve([2.5], degree=1, shapes=3), paths)
    assert one_normal_maximum(stats) == pytest.approx(-best.fun, abs=0.03)
    assert list(stats.sde.parameters.values()) == pytest.approx(abs(best.x[:2]), abs=0.02)


@pytest.mark.parametrize("entry", range(3))
def test_the_reference_fits_are_matched(shared, entry):
    expected = json.loads((shared / "reference/models.json").read_text())[entry]
    sde, options = [
        (curve([], degree=2, shapes=3, sigma=0), {}),
        (curve([4], degree=2, shapes=4, sigma=0), {}),
        (sm.sdes.brownian(), {"noise": "estimate", "random": ["start", "drift"], "origin": 65}),
    ][entry]
    stats = sm.statistics(
        sde, sm.read_paths(shared / f"data/panels/{expected['panel']}.csv"), **options
    )
    assert one_normal_maximum(stats) == pytest.approx(expected["log_likelihood"], abs=0.05)
    assert stats.sde.parameters["noise"] == pytest.approx(expected["noise"], rel=0.005)


@pytest.mark.parametrize(
    ("sigma", "noise"), [(None, "estimate"), (1.0, "estimate"), (None, 0.8), (1.0, 0.8)]
)
def test_wandering_and_noise_are_recovered_whichever_is_known(sigma, noise):
    stats = sm.statistics(curve(sigma=sigma), WANDERING.draw(2, 400)[0], noise=noise)
    assert stats.sde.parameters == pytest.approx({"sigma": 1.0, "noise": 0.8}, abs=0.15)
    assert stats.warnings == ()


@pytest.mark.slow
def test_each_marker_has_its_own_noise_and_forecast(markers):
    stats = sm.statistics(curve(shapes=2), markers)
    assert stats.sde.parameters["noise"]["b"] > 100 * stats.sde.parameters["noise"]["a"]
    fit = sm.fit_mle(stats, 2)
    band = fit.predict(2, horizon=1).xs("b", level="coordinate")
    assert ((band["upper"] - band["lower"]) > 1000).all()
    assert mentions(repr(fit).splitlines(), "Typically", "('a')", "('b')")
    assert 0 < fit.time_to(-1000, coordinate="b")["probability"].mean() < 1


def test_a_small_group_gets_a_shape_that_one_normal_would_miss(monkeypatch):
    def course(t, g, rng):
        return rng.normal(20, 2) + rng.normal(1, 0.3) * t + 5 * g * bump(t, 4, 0.9)

    paths, labels = Design(300, (0.98, 0.02), fixed(*range(10)), course, 1.0).draw(0)

    def found():
        effects = sm.statistics(curve(), paths).core.evidence.estimates()
        white = (effects - effects.mean(0)) / effects.std(0)
        return labels[np.argsort(-(white**2).sum(1))[:6]].sum()

    assert found() >= 5
    monkeypatch.setattr(
        "sdemix_jax.estimate.curves.curve_search.CurveSearch.under_mixture", lambda _, fit: fit
    )
    assert found() <= 2


def test_wandering_may_not_stand_in_for_further_smooth_shapes(monkeypatch):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 15)
    smooth = rng.multivariate_normal(0 * t, bump(t, t[:, None], 1.8), 100, method="eigh")
    paths = sm.Paths.from_arrays(t, smooth + rng.normal(0, 0.02, smooth.shape))
    assert sm.statistics(curve(), paths).sde.parameters["sigma"] == 0
    monkeypatch.setattr("sdemix_jax.estimate.curves.curve_search._SMOOTH", 1.0)
    assert sm.statistics(curve(), paths).sde.parameters["sigma"] > 0


def test_equal_first_values_are_part_of_the_design():
    paths = REBOUND.draw(0, 200)[0]
    changes = sm.Paths.from_arrays(paths.times, [x - x[0] for x in paths.values])
    stats = sm.statistics(curve(), changes)
    assert "levels=False" in repr(stats.sde)
    assert stats.sde.parameters["noise"] == pytest.approx(1.5, abs=0.15)
    np.testing.assert_allclose(stats.u, sm.statistics(curve(levels=False), paths).u, atol=1e-4)


@pytest.mark.slow
def test_units_change_no_group():
    paths = REBOUND.draw(3)[0]
    other = sm.Paths.from_arrays(
        [1e9 + 86400 * t for t in paths.times], [1e4 + x / 1e3 for x in paths.values]
    )
    fits = [sm.fit_mle(sm.statistics(curve(), each), 2) for each in (paths, other)]
    assert moved(*(fit.memberships().to_numpy().argmax(1) for fit in fits)) == 0
    shift = paths.lengths.sum() * np.log(1e3)
    assert fits[1].data_log_likelihood == pytest.approx(
        fits[0].data_log_likelihood + shift, abs=0.05
    )


@pytest.mark.slow
def test_a_simulated_curve_gives_its_own_fit_back(paths):
    sde = pickle.loads(pickle.dumps(sm.statistics(curve(shapes=2), paths).sde))
    truth, noise = sm.Mixture([1], [[1, -1]], [np.diag([4, 1])]), sde.parameters["noise"]
    made = sm.simulate(sde, truth, [2.0, 4, 7, 9], None, 3000, noise=noise)
    found = sm.fit_mle(sm.statistics(sde, made), 1).mixture
    np.testing.assert_allclose(found.means, truth.means, atol=0.15)
    np.testing.assert_allclose(found.covariances, truth.covariances, atol=0.45)
    step = np.diff(sde.core.process.courses.columns(np.array([2.999, 3.001]))[:, 0], axis=0)[0]
    np.testing.assert_allclose(np.r_[sde.offset(3.0, 0.0), sde.basis(3.0, 0.0)], step / 0.002, 1e-4)


@pytest.mark.parametrize("most", [4000, 50])
def test_dask_gives_what_memory_gives(paths, monkeypatch, most):
    monkeypatch.setattr(chunks, "MOST_SUBJECTS", most)
    frame = dd.from_pandas(paths.to_frame(), npartitions=3)
    here, there = (sm.statistics(curve(), each) for each in (paths, frame))
    np.testing.assert_allclose(there.u, here.u, 1e-6, 1e-9)
    fits = [sm.fit_mle(each, 1) for each in (here, there)]
    for fit in fits if most < len(paths) else []:  # Dask then gives no shared errors.
        vars(fit.core).update(shared_errors=None, effect_moves=None)
    np.testing.assert_allclose(*(fit.predict(5, horizon=1) for fit in fits), 1e-4)


def test_long_paths_are_sampled_along_their_whole_length(monkeypatch):
    monkeypatch.setattr(chunks, "MOST_POINTS", 1000)
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 1000)
    values = rng.normal(0, 1, (40, 1)) + 8 * bump(t, 8, 1.5) + rng.normal(0, 0.5, (40, 1000))
    sde = sm.statistics(curve(), sm.Paths.from_arrays(t, values), checks=False).sde
    mean = sde.core.process.courses.columns(t)[:, 0, 0]
    np.testing.assert_allclose(mean, values.mean(0), atol=0.6)


def test_a_marker_that_is_first_seen_late_still_has_its_density_in_the_search(markers):
    values = [x.copy() for x in markers.values]
    for x in values[10:40]:
        x[0, 1] = np.nan
    bics = [
        sm.choose_model(
            sm.Paths.from_arrays(markers.times, [unit * x for x in values], coordinates=["a", "b"]),
            sdes="curve",
            ignore=["levels", "sigma"],
        )
        .table["bic"]
        .min()
        for unit in (1, 1000)
    ]
    points = np.isfinite(np.concatenate(values)).sum()
    assert bics[1] - bics[0] == pytest.approx(2 * points * np.log(1000), abs=1)


def test_the_divergence_of_two_curve_populations_allows_for_the_noise(paths):
    sde, times = sm.statistics(curve(shapes=1, sigma=0), paths).sde, np.arange(5.0)
    shape = sde.core.process.courses.columns(times)[:, 0, 1]
    wide, narrow = (1 + v * shape @ shape / sde.parameters["noise"] ** 2 for v in (3.0, 1.0))
    truth, other = (sm.Mixture([1], [0.0], [v]) for v in (3.0, 1.0))
    found = sm.theory.kl_divergence(sde, truth, other, times, None, 5000, repeats=1)
    assert found.value == pytest.approx(
        (wide / narrow - 1 - np.log(wide / narrow)) / 2, abs=4 * found.error
    )


def test_a_learned_curve_keeps_its_clock(paths):
    sde, truth = sm.statistics(curve(shapes=1), paths).sde, sm.Mixture([1], [0.0], [1.0])
    with pytest.raises(ValueError, match="slide in time"):
        sm.statistics(sde, paths, origin=-3)
    with pytest.raises(ValueError, match="is after the first point"):
        sm.simulate(sde, truth, [-2.0, 1], None, 3)
    with pytest.warns(sm.SdemixWarning, match="extrapolation"):
        sm.simulate(sde, truth, [2.0, 20], None, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: curve([3, 2]), "knots.*increasing"),
        (lambda p: curve([2, 2]), "knots.*increasing"),
        (lambda p: curve(period=0), "`period`"),
        (lambda p: curve(degree=9), "`degree`"),
        (lambda p: sm.statistics(curve([3, 12]), p), "knot at 12 is not inside.*0 to 9"),
        (lambda p: sm.statistics(curve([], degree=1, shapes=3), p), "2 functions.*3 shapes"),
        (lambda p: sm.statistics(curve(shapes=10), p), "10 points.*cannot hold 10 shapes"),
        (lambda p: sm.statistics(curve(np.arange(1, 9)), p), "10 distinct times cannot settle"),
        (lambda p: sm.statistics(curve(period=1), p), "within its period"),
        (lambda p: sm.statistics(curve(period=365), p), "less than half a cycle"),
        (lambda p: sm.statistics(curve(), p, origin=1), "after the first point of 60 subjects"),
        (lambda p: sm.statistics(curve(), p, random=["start"]), "always differ"),
        (lambda p: sm.statistics(curve(), p, stationary=True), "equilibrium"),
        (lambda p: sm.statistics(curve(sigma=0), p, noise=0), "sigma = 0 and no noise"),
        (
            lambda p: sm.simulate(curve(sigma=1), sm.Mixture([1], [0], [1]), [0, 1], None, 3),
            "learned",
        ),
    ],
)
def test_bad_curves_are_refused_with_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(REBOUND.draw(0)[0])


def test_a_shape_that_few_splines_cannot_hold_comes_back_with_more():
    paths = DESIGNS["Four groups, in few subjects"].draw(100)[0]
    stats = sm.statistics(curve(shapes=3, sigma=0), paths, checks=False)
    assert stats.sde.parameters["noise"] == pytest.approx(1, abs=0.04)
