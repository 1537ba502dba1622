import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from scipy import stats as distributions

import sdemix_jax as sm
from sdemix_jax.mixture.likelihood import effect_given_component
from sdemix_jax.mixture.linalg import matvec
from tests.cases import TWO_GROUPS_2D, observed, sample


def test_one_effect_agrees_with_quadrature():
    mixture = sm.Mixture([0.3, 0.7], [-1.0, 0.5], [0.2, 1.5])
    u, v = np.array([-3.0, 0.2, 8.0, 0.0]), np.array([2.0, 0.01, 9.0, 0.0])

    def integrand(phi, i):
        prior = distributions.norm.pdf(phi, [-1, 0.5], np.sqrt([0.2, 1.5])) @ [0.3, 0.7]
        return prior * np.exp(phi * u[i] - phi**2 * v[i] / 2)

    expected = [np.log(integrate.quad(integrand, -15, 15, (i,), epsrel=1e-12)[0]) for i in range(4)]
    np.testing.assert_allclose(
        sm.log_likelihood(mixture, sm.Statistics(u, v)), expected, atol=1e-8, rtol=0
    )


def test_two_effects_agree_with_quadrature_even_for_a_singular_v():
    regular = sample(TWO_GROUPS_2D, 3, 0, 0.5)
    b = np.array([1.0, -2.0])
    stats = sm.Statistics([*regular.u, 0.7 * b], [*regular.v, np.outer(b, b)])
    axis, step = np.linspace(-10, 12, 500, retstep=True)
    phi = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    parts = zip(TWO_GROUPS_2D.weights, TWO_GROUPS_2D.means, TWO_GROUPS_2D.covariances, strict=True)
    prior = sum(a * distributions.multivariate_normal(mu, omega).pdf(phi) for a, mu, omega in parts)
    given_phi = np.exp(stats.u @ phi.T - 0.5 * np.einsum("gi,nij,gj->ng", phi, stats.v, phi))
    expected = np.log(given_phi @ prior * step**2)
    np.testing.assert_allclose(sm.log_likelihood(TWO_GROUPS_2D, stats), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("d", [3, 8])
def test_more_effects_agree_with_the_form_that_inverts_v(d):
    rng = np.random.default_rng(d)
    stats, mean, root = (
        observed(rng, rng.normal(size=(4, d))),
        rng.normal(size=d),
        rng.normal(size=(d, d)),
    )
    expected = [
        distributions.multivariate_normal(mean, root @ root.T + np.linalg.inv(v)).logpdf(
            np.linalg.solve(v, u)
        )
        + 0.5 * (u @ np.linalg.solve(v, u) + d * np.log(2 * np.pi) - np.linalg.slogdet(v)[1])
        for u, v in zip(stats.u, stats.v, strict=True)
    ]
    np.testing.assert_allclose(
        sm.log_likelihood(sm.Mixture([1], [mean], [root @ root.T]), stats), expected
    )


@pytest.mark.parametrize("number", range(1, 11))
def test_matches_the_reference(study, number):
    stats, _, values = study(number)
    truth = sm.Mixture(values["true_weights"], values["true_means"], np.square(values["true_sds"]))
    assert sm.log_likelihood(truth, stats).sum() == pytest.approx(
        values["log_likelihood_at_truth"], abs=1e-8
    )


@given(st.floats(-8, 12), st.booleans(), st.sampled_from([0.0, 1e-12, 1.0, 1e6]), st.booleans())
def test_value_and_gradient_are_finite_at_the_extremes(power, singular, variance, wide):
    v = 10**power * np.array([[1.0, 2.0], [2.0, 4.0 if singular else 5.0]])
    stats = sm.Statistics([v @ [0.3, -1.0]], [v])
    mixture = sm.Mixture(
        [0.5, 0.5], [[0, 0], [1, 1]], [variance * np.ones((2, 2)), np.zeros((2, 2))]
    )
    with jax.enable_x64(wide):
        found = jax.value_and_grad(lambda m: sm.log_likelihood(m, stats).sum())(mixture)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def test_the_gradient_is_right_at_zero_variance():
    stats = sm.Statistics([3.0], [2.0])
    slope = jax.grad(lambda w: sm.log_likelihood(sm.Mixture([1.0], [0.5], [w]), stats)[0])(0.0)
    assert slope == pytest.approx(((3 - 2 * 0.5) ** 2 - 2) / 2, rel=1e-5)


def test_works_inside_jit_and_vmap_with_any_argument_traced():
    stats = sample(TWO_GROUPS_2D, 5, 1)
    expected = sm.log_likelihood(TWO_GROUPS_2D, stats)
    assert expected.dtype == np.float64

    def shifted(shift):
        mixture = sm.Mixture(
            TWO_GROUPS_2D.weights, TWO_GROUPS_2D.means + shift, TWO_GROUPS_2D.covariances
        )
        return sm.log_likelihood(mixture, stats)

    for found in (
        jax.jit(sm.log_likelihood)(TWO_GROUPS_2D, stats),
        jax.jit(lambda: sm.log_likelihood(TWO_GROUPS_2D, stats))(),
        jax.jit(lambda u, v: sm.log_likelihood(TWO_GROUPS_2D, sm.Statistics(u, v)))(
            stats.u, stats.v
        ),
        jax.vmap(shifted)(jnp.array([0.0, 1.0]))[0],
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_an_effect_given_its_component_has_the_conjugate_posterior():
    stats, mean, omega = (
        sample(TWO_GROUPS_2D, 5, 2),
        TWO_GROUPS_2D.means[1],
        TWO_GROUPS_2D.covariances[1],
    )
    centre, factor = effect_given_component(stats.core.evidence, mean, omega)
    covariance = np.linalg.inv(np.linalg.inv(omega) + stats.v)
    np.testing.assert_allclose(factor @ factor.mT, covariance)
    np.testing.assert_allclose(centre, matvec(covariance, stats.u + np.linalg.solve(omega, mean)))
