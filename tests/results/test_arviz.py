"""ArviZ's own predictive checks, in whichever generation of it is installed."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats as distributions

import sdemix_jax as sm

IS_OLD = az.__version__.startswith("0.")
BRIEF = {"chains": 2, "draws": 200, "warmup": 2000}


def fitted(errors):
    """Short paths of unequal length, whose points are nearly independent."""
    rng, n = np.random.default_rng(0), 150
    frame = pd.DataFrame({"id": [f"p{i}" for i in range(n) for _ in range(4)]})
    frame = frame.assign(time=np.tile(np.arange(4.0), n), dose=rng.normal(size=4 * n))
    frame["x"] = rng.normal(0, 0.3, n).repeat(4) + 2 * frame["dose"] + errors(rng, 4 * n)
    paths = sm.read_paths(frame.drop(index=[3, 6]), "id", "time", "x", varying="dose")
    stats = sm.statistics(sm.sdes.brownian(0), paths, random="start", adjust="dose", checks=False)
    return frame, sm.fit_ttmcmc(stats, **BRIEF)


def uniformity(exported):
    pit = az.loo_pit(exported, y="value") if IS_OLD else az.loo_pit(exported)["value"]
    return distributions.kstest(np.asarray(pit), "uniform").statistic


@pytest.fixture(scope="module")
def normal():
    frame, fit = fitted(lambda rng, size: rng.normal(size=size))
    return frame, fit, fit.to_arviz(predictive=True)


def test_loo_pit_is_uniform_only_if_the_model_holds(normal):
    skewed = fitted(lambda rng, size: rng.exponential(size=size) ** 2)[1]
    assert uniformity(normal[2]) < 0.05 and uniformity(skewed.to_arviz(predictive=True)) > 0.15


def test_each_point_has_its_subject_and_time(normal):
    frame, _, exported = normal
    observed = exported["observed_data"]["value"]
    by_label = frame.set_index(["id", "time"])["x"]
    labels = list(zip(observed["subject"].values, observed["time"].values, strict=True))
    assert len(labels) == 598 and np.array_equal(by_label[labels], observed)
    means = exported["posterior_predictive"]["value"].mean(["chain", "draw"])
    assert np.corrcoef(means, frame.set_index(["id", "time"])["dose"][labels])[0, 1] > 0.99


def test_arviz_draws_its_predictive_plots_and_leaves_out_subjects(normal):
    _, fit, exported = normal
    if IS_OLD:
        az.plot_ppc(exported, num_pp_samples=5)
        az.plot_loo_pit(exported, "value")
    else:
        az.plot_ppc_dist(exported, num_samples=5, backend="matplotlib")
        az.plot_loo_pit(exported, backend="matplotlib")
    assert len(plt.get_fignums()) >= 2
    plt.close("all")
    plain = fit.to_arviz(log_likelihood=True)
    totals = [az.loo(each, var_name="paths") for each in (exported, plain)]
    first, second = (each.elpd_loo if IS_OLD else each.elpd for each in totals)
    assert first == pytest.approx(second, abs=0.5)
    total = plain["log_likelihood"]["paths"].sum("subject")
    np.testing.assert_allclose(plain["posterior"]["total_log_likelihood"], total, atol=0.01)


def test_what_is_shared_is_in_the_posterior(normal):
    _, fit, _ = normal
    posterior, noise = fit.to_arviz()["posterior"], fit.shared_summary().loc["noise"]
    for draws, row in (
        (posterior["noise"], noise),
        (posterior["coefficients"].sel(coefficient="dose"), fit.coefficients().iloc[0]),
    ):
        assert float(draws.mean()) == pytest.approx(row["estimate"], abs=0.1 * row["std_error"])
        assert float(draws.std()) == pytest.approx(row["std_error"], rel=0.15)


def test_markers_are_variables_and_given_first_values_are_left_out():
    truth = sm.Mixture([1], [[0.0, 1.0]], [0.1 * np.eye(2)])
    sde = sm.sdes.brownian(0.3)
    paths = sm.simulate(sde, truth, np.arange(5.0), [0, 0], 20, coordinates=["draw", "a/b"])
    fit = sm.fit_nuts(sm.statistics(sde, paths), 1, chains=1, draws=20, warmup=50)
    drawn = fit.to_arviz(predictive=True)["posterior_predictive"]
    assert list(drawn.data_vars) == ["draw_", "a_b"] and drawn["a_b"].shape == (1, 20, 80)
    assert float((drawn["a_b"] / drawn["time_a_b"]).mean()) == pytest.approx(1, abs=0.3)
    with pytest.raises(ValueError, match="no SDE or paths"):
        sm.fit_ttmcmc(sm.Statistics([1, 2], [1, 1]), **BRIEF).to_arviz(predictive=True)
