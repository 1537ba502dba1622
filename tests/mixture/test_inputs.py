import numpy as np
import pytest

import sdemix_jax as sm
from tests.cases import TWO_GROUPS, TWO_GROUPS_2D, sample


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: sm.Mixture([0.5, 0.6], [0, 1], [1, 1]), "`weights`.*sum to 1"),
        (lambda: sm.Mixture([1.5, -0.5], [0, 1], [1, 1]), "non-negative"),
        (lambda: sm.Mixture([1], [0, 1], [1, 1]), "shapes"),
        (lambda: sm.Mixture([1], [np.nan], [1]), "`means` holds NaN"),
        (lambda: sm.Mixture([1], [0], [-1]), r"covariances\[0\]"),
        (lambda: sm.Mixture([1], [[0, 0]], [[[1e-12, 2e-6], [2e-6, 1]]]), "semidefinite"),
        (lambda: sm.Statistics([1, np.inf], [1, 1], subjects=["a", "b"]), "subject 'b'"),
        (lambda: sm.Statistics([1, 1], [1, -1]), "`v`.*subject 1"),
        (lambda: sm.Statistics([1], [0]), "no path can give"),
        (lambda: sm.Statistics([[1, 2]], [1]), "shapes"),
        (lambda: sm.Statistics([1, 2], [1, 2], subjects=["a", "a"]), "repeats 'a'"),
        (lambda: sm.Prior(dof=0), "`dof`"),
        (lambda: sm.Prior(dof=0.002), "at least 0.02"),
        (lambda: sm.Prior(scale=np.eye(2), dof=1), "improper"),
        (lambda: sm.Prior(scale=[[1, 1], [1, 1]], dof=3), "improper"),
        (lambda: sm.Prior(mean_scale=np.inf), "`mean_scale`"),
        (lambda: sm.Prior(max_components=31), "`max_components`"),
        (lambda: sm.fit_ttmcmc(sample(TWO_GROUPS_2D, 5, 0), sm.Prior()), "more than 1"),
        (lambda: sm.log_likelihood(TWO_GROUPS, sample(TWO_GROUPS_2D, 5, 0)), "effects"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_default_prior_follows_any_linear_change_of_the_effects():
    stats, change = sample(TWO_GROUPS_2D, 80, 0), np.array([[1e3, 0.0], [2.0, 1e-3]])
    back = np.linalg.inv(change)
    before, after = (
        sm.Prior.default(stats),
        sm.Prior.default(sm.Statistics(stats.u @ back, back.T @ stats.v @ back)),
    )
    np.testing.assert_allclose(after.mean, change @ before.mean, rtol=1e-5)
    np.testing.assert_allclose(after.scale, change @ before.scale @ change.T, rtol=1e-5)


def test_poorly_observed_subjects_do_not_move_the_default_prior():
    good, poor = sample(TWO_GROUPS, 50, 0, 2.0), sample(TWO_GROUPS, 200, 1, 1e-3)
    alone = sm.Prior.default(good)
    together = sm.Prior.default(sm.Statistics(np.r_[good.u, poor.u], np.r_[good.v, poor.v]))
    np.testing.assert_allclose(together.mean, alone.mean, atol=0.02)
    np.testing.assert_allclose(together.scale, alone.scale, rtol=0.03)
