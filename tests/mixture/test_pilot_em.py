"""The quick forms of the E-step and of the densities, against dense matrices."""

import numpy as np
import pytest
from scipy import special, stats

from sdemix_jax.mixture.gaussian_factors import Evidence
from sdemix_jax.mixture.likelihood import log_terms
from sdemix_jax.mixture.pilot_em import Expectation


def problem(d, m, sharpest=1.0):
    rng = np.random.default_rng(d)
    root = np.triu(rng.normal(size=(7, d, d)))
    root[:, 0] *= sharpest
    root[0] = 0  # A subject with one point.
    y = np.einsum("nab,nb->na", root, rng.normal(size=(7, d))) + rng.normal(size=(7, d))
    halves = rng.normal(size=(m, d, d))
    halves[0, :, -1] = 0  # A singular component.
    return Evidence(root, y), (
        rng.dirichlet(np.ones(m)),
        rng.normal(size=(m, d)),
        halves @ halves.mT,
    )


def dense(evidence, parts):
    """The log terms (M, n), and each posterior's mean and covariance."""
    found = []
    for weight, mean, covariance in zip(*parts, strict=True):
        for root, y in zip(*evidence, strict=True):
            total = np.eye(len(y)) + root @ covariance @ root.T
            gain, left = covariance @ root.T @ np.linalg.inv(total), y - root @ mean
            density = stats.Covariance.from_cholesky(np.linalg.cholesky(total))
            term = stats.multivariate_normal.logpdf(left, cov=density) + np.log(weight)
            term += len(y) * np.log(2 * np.pi) / 2
            found.append((term, mean + gain @ left, covariance - gain @ root @ covariance))
    columns = map(np.array, zip(*found, strict=True))
    return [a.reshape(len(parts[0]), -1, *a.shape[1:]) for a in columns]


@pytest.mark.parametrize(("d", "sharpest"), [(1, 1), (2, 1), (5, 1), (3, 300), (3, 1e4)])
def test_the_e_step_is_that_of_dense_matrices(d, sharpest):
    terms, centres, spreads = dense(*(given := problem(d, 3, sharpest)))
    found = Expectation.of(*given)
    np.testing.assert_allclose(found.log_likelihoods, special.logsumexp(terms, 0), atol=1e-5)
    np.testing.assert_allclose(found.shares, special.softmax(terms, 0), atol=1e-5)
    np.testing.assert_allclose(found.centres, centres, atol=1e-5)
    np.testing.assert_allclose(found.spreads, spreads, atol=1e-5)


@pytest.mark.parametrize(("d", "m"), [(2, 3), (2, 40), (4, 40), (7, 40)])
def test_few_and_many_components_have_the_densities_of_dense_matrices(d, m):
    evidence, parts = problem(d, m)
    np.testing.assert_allclose(log_terms(evidence, *parts), dense(evidence, parts)[0], atol=1e-8)


def test_the_e_step_keeps_its_digits_for_subjects_that_see_one_direction_sharply():
    evidence, parts = problem(3, 2, 1e6)
    evidence.root[:, 1:] = evidence.y[:, 1:] = 0
    expected = special.logsumexp(dense(evidence, parts)[0], 0)
    np.testing.assert_allclose(Expectation.of(evidence, parts).log_likelihoods, expected, atol=1e-3)
