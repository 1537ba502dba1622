"""What `statistics` takes when the method and the noise are left out."""

import numpy as np
import pytest

import sdemix_jax as sm

OU, RATE_ONE = sm.sdes.ornstein_uhlenbeck, sm.Mixture([1], [[2, 1]], [np.diag([0.1, 1e-3])])


def choice(stats):
    return stats.sde.core.method, "noise" in stats.sde.parameters


@pytest.mark.parametrize("points", [12, 80])
def test_coarse_steps_give_the_true_rate(points):
    paths = sm.simulate(OU(0.3), RATE_ONE, range(points), 0.0, 60)
    rates = [
        sm.fit_mle(sm.statistics(OU(), paths, method), 1).mixture.means[0, 1]
        for method in (None, "euler")
    ]
    assert rates == pytest.approx([1, 1 - np.exp(-1)], abs=0.07)


@pytest.mark.parametrize("points", [6, 80])
@pytest.mark.parametrize("method", [None, "exact"])
def test_noise_is_found_in_short_paths_and_in_long_ones(points, method):
    line = sm.Mixture([1], [0.5], [0.04])
    paths = sm.simulate(sm.sdes.brownian(0.5), line, range(points), 0.0, 300, noise=0.5)
    stats = sm.statistics(sm.sdes.brownian(), paths, method)
    assert stats.sde.parameters == pytest.approx({"sigma": 0.5, "noise": 0.5}, rel=0.2)
    assert sm.statistics(stats.sde, paths).sde.parameters == stats.sde.parameters
    assert choice(sm.statistics(sm.sdes.brownian(), paths, noise=0)) == ("euler", False)


def test_clean_paths_with_short_steps_keep_the_papers_sums():
    line = sm.Mixture([1], [0.5], [0.04])
    made = (sm.simulate(sm.sdes.brownian(0.5), line, range(8), 0.0, 50, seed) for seed in range(20))
    assert sum(choice(sm.statistics(sm.sdes.brownian(), p)) == ("euler", False) for p in made) >= 17
    fine = sm.simulate(OU(0.3), RATE_ONE, np.arange(200) / 100, 0.0, 30)
    assert choice(sm.statistics(OU(), fine)) == ("euler", False)


def test_levels_that_the_first_values_foretell_do_not_pass_for_noise():
    def found(seed):
        rng = np.random.default_rng(seed)
        values = [rng.normal(levels := rng.normal(5, 1, 60), 0.5**0.5)]
        for _ in range(9):
            values.append(rng.normal(levels + (values[-1] - levels) / np.e, 0.6575))
        return choice(sm.statistics(OU(), sm.Paths.from_arrays(range(10), np.transpose(values))))

    assert [found(seed) for seed in range(4)].count(("exact", False)) >= 3


def test_paths_too_short_for_the_sums_take_the_exact_likelihood():
    paths = sm.simulate(OU(0.3), RATE_ONE, range(3), 0.0, 200)
    assert choice(sm.statistics(OU(), paths))[0] == "exact"
