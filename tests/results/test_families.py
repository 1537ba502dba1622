"""Answers are on the scale of the values, and inside what is possible."""

import io
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special

import sdemix_jax as sm
from sdemix_jax import cli
from sdemix_jax.model.simulation.drawing import Drawn
from sdemix_jax.results.prediction import band_of

pytestmark = pytest.mark.filterwarnings("ignore::sdemix_jax.SdemixWarning")
STILL, TIMES, BOTH = sm.sdes.brownian(sigma=0), np.arange(8.0), ["start", "drift"]
TRUTH = sm.Mixture([1], [[1.5, -0.4]], [np.diag([0.5, 0.01])])
KINDS = {
    "poisson": ({}, np.exp, (0, np.inf)),
    "binary": ({}, special.expit, (0, 1)),
    "ordinal": ({"shared": {"cuts": [0, 2]}}, lambda x: special.expit([x, x - 2]).sum(0), (0, 2)),
    "normal": ({"noise": 0.3, "limits": (0, None)}, lambda x: x, (0, np.inf)),
}


@pytest.fixture(scope="module")
def fitted():
    def one(family, options):
        paths = sm.simulate(STILL, TRUTH, TIMES, None, 100, random=BOTH, family=family, **options)
        return sm.fit_ttmcmc(sm.statistics(STILL, paths, random=BOTH, family=family), draws=100)

    return {family: one(family, options) for family, (options, *_) in KINDS.items()}


@pytest.mark.parametrize("family", KINDS)
def test_a_trajectory_is_the_typical_mean_and_may_pass_a_limit(fitted, family):
    found = fitted[family].trajectories(TIMES, groups=1)["estimate"]
    start, drift = fitted[family].stats.paths.effects.mean(0)
    np.testing.assert_allclose(found, KINDS[family][1](start + drift * TIMES), rtol=0.2, atol=0.1)


@pytest.mark.parametrize("family", KINDS)
def test_no_forecast_is_impossible(fitted, family):
    fit, (low, high) = fitted[family], KINDS[family][2]
    lowest = sm.Paths.from_arrays([0, 1, 2], [[0, 0, 0]])
    for question in (
        {"subjects": [0, 1]},
        {"x0": 1},
        {"subjects": lowest},
        {"subjects": 0, "replicate": True},
    ):
        drawn = fit.predict(**question, paths=True, draws=200).to_numpy()
        lower, estimate, upper = fit.predict(**question)[
            ["lower", "estimate", "upper"]
        ].T.to_numpy()
        assert drawn.min() >= low and drawn.max() <= high
        assert (family == "normal") == (drawn % 1).any()
        assert (low <= lower).all() and (lower <= estimate).all() and (estimate <= upper).all()


@pytest.mark.parametrize("family", KINDS)
def test_forecasts_have_the_mean_of_what_follows(fitted, family):
    options = {"random": BOTH, "family": family, **KINDS[family][0]}
    values = np.array(sm.simulate(STILL, TRUTH, [0, 1, 2, 4], None, 300, 1, **options).values)
    new = sm.Paths.from_arrays([0, 1, 2], values[:, :3])
    drawn = fitted[family].predict(new, [4], paths=True, draws=200).to_numpy()
    assert drawn.mean() == pytest.approx(values[:, 3].mean(), abs=0.2 * values[:, 3].std())


def test_a_threshold_on_counts_is_one_on_their_mean(fitted):
    fit = fitted["poisson"]
    start, drift = fit.effects()["estimate"].unstack()[BOTH].to_numpy()[:5].T
    found = fit.time_to(0.01, list(range(5)), horizon=60)["estimate"].astype(float)
    np.testing.assert_allclose(found, (np.log(0.01) - start) / drift, rtol=0.1)
    with pytest.raises(ValueError, match="is the probability.*between 0 and 1"):
        fitted["binary"].time_to(1)


def test_a_censored_value_does_not_count_as_reaching_a_threshold_beyond_its_limit(fitted):
    new = sm.Paths.from_arrays([5, 6, 7], [[0, 0, 0]])
    assert fitted["normal"].time_to(-0.01, new, direction="up")["probability"].item() < 0.2


def test_plots_mark_the_limit_and_every_censored_point(fitted):
    fit = fitted["normal"]
    for draw in (sm.plots.paths, sm.plots.trajectories):
        lines = {line.get_label(): line for line in draw(fit, Figure().subplots()).lines}
        assert (
            len(lines["censored below"].get_xdata())
            == (np.array(fit.stats.paths.values) == 0).sum()
        )
        assert list(lines["limit"].get_ydata()) == [0, 0]


@pytest.mark.parametrize("family", KINDS)
def test_a_family_is_saved_whole(fitted, family, tmp_path):
    (fit := fitted[family]).save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and loaded.predict(0).equals(fit.predict(0))
    assert loaded.stats.paths.to_frame().equals(fit.stats.paths.to_frame())


def test_the_command_takes_a_family_and_limits(fitted, tmp_path, capsys):
    fitted["poisson"].stats.paths.to_frame().to_csv(tmp_path / "counts.csv", index=False)
    flags = "--sde brownian --sigma 0 --family poisson --limits none 9 --draws 50 --json --no-cache"
    assert cli.main(["fit", str(tmp_path / "counts.csv"), *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)["sde"]
    assert (found["family"], found["limits"], found["random"]) == ("poisson", [None, 9], BOTH)


def test_censored_values_short_of_a_threshold_still_say_when_it_was_reached(fitted):
    found = fitted["normal"].time_to(5, sm.Paths.from_arrays(range(4), [[2, 0, 0, 7]]))
    assert found[["lower", "upper"]].iloc[0].tolist() == [2, 3]


def test_a_newcomers_own_bound_neither_replaces_a_limit_nor_becomes_one(fitted):
    new = sm.read_paths(io.StringIO("subject,time,value\na,0,>1\na,1,0.5\n"))
    drawn = fitted["normal"].predict(new, [1.01, 9], paths=True).to_numpy()
    assert drawn.min() == 0 and drawn.max() > 1


def test_a_start_that_is_given_by_one_answer_keeps_the_share_of_yes():
    truth = sm.Mixture([1], [0.5], [0.04])
    paths = sm.simulate(STILL, truth, TIMES, 0.04, 300, family="binary")
    fit = sm.fit_ttmcmc(sm.statistics(STILL, paths, random=["drift"], family="binary"), draws=50)
    assert fit.trajectories([0])["estimate"].item() == pytest.approx(0.04, abs=0.03)
    with pytest.raises(ValueError, match="`x0` is a recorded value"):
        fit.predict(x0=0.3)


def test_a_steady_decay_is_not_said_to_rest():
    paths = sm.simulate(sm.sdes.geometric(0.01), sm.Mixture([1], [-0.8], [1e-3]), TIMES, 3000, 30)
    told = repr(sm.fit_ttmcmc(sm.statistics(sm.sdes.geometric(), paths, "exact"), draws=50))
    assert "by time 7" in told and "stay there" not in told


def test_a_few_absurd_draws_do_not_make_a_mean_count(fitted):
    states = np.random.default_rng(0).normal(-20, 10, (1, 2000, 1))
    drawn = Drawn(np.floor(np.exp(states)), states, np.ones(states.shape))
    found = band_of(fitted["poisson"].stats.sde.core, drawn, [0.5, 0.025, 0.975])
    assert np.exp(states).mean() > 10 and found.max() <= 2
