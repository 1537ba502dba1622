import jax
import numpy as np
import pytest
from numpyro.infer import Predictive

import sdemix_jax as sm
from sdemix_jax.mixture.draws import Draws
from sdemix_jax.results.relabelling import relabel
from tests.cases import TWO_GROUPS, TWO_GROUPS_2D, sample


@pytest.mark.parametrize("truth", [TWO_GROUPS, TWO_GROUPS_2D], ids=["d=1", "d=2"])
@pytest.mark.slow
def test_nuts_and_ttmcmc_agree_at_the_same_m(truth):
    stats = sample(truth, 100, 3, 1.5)
    nuts, jump = sm.fit_nuts(stats, 2).summary(), sm.fit_ttmcmc(stats, draws=3000).summary(2)
    # In posterior sds; each side has an effective sample of well over 1,000.
    for column, allowed in (
        ("estimate", 0.15),
        ("std_error", 0.12),
        ("lower", 0.35),
        ("upper", 0.35),
    ):
        assert ((nuts[column] - jump[column]).abs() / nuts["std_error"]).max() < allowed


@pytest.mark.parametrize("number, m", [(1, 2), (5, 3)])
@pytest.mark.slow
def test_four_chains_converge_after_relabelling(study, number, m):
    stats, prior, _ = study(number)
    fit = sm.fit_nuts(stats, m, prior)
    assert fit.diagnostics["r_hat"].max() < 1.01 and fit.divergences == 0


def test_components_that_share_a_mean_are_still_told_apart():
    truth = sm.Mixture([0.5, 0.5], [0.0, 0.0], [0.01, 9.0])
    rng = np.random.default_rng(0)
    swap = np.argsort(rng.random((200, 2)), 1)
    draws = Draws(truth.weights[swap], rng.normal(0, 0.03, (200, 2, 1)), truth.covariances[swap])
    labelled = relabel(draws, sample(truth, 100, 0, 5.0).core.evidence, draws.take([0]))
    assert (labelled.covariances == labelled.covariances[0]).all()


@pytest.mark.slow
def test_arviz_compares_fits_by_their_pointwise_likelihoods(fits, stats):
    import arviz as az

    two, one = fits["nuts"].to_arviz(), sm.fit_nuts(stats, 1).to_arviz()
    parts = [two.posterior[name].values[0] for name in ("weights", "means", "covariances")]
    ratios = [sm.log_likelihood(sm.Mixture(*(a[k] for a in parts)), stats) for k in (0, 9)]
    # The density of a path is λ times a constant of its own.
    constants = two.log_likelihood["paths"].values[0, [0, 9]] - ratios
    np.testing.assert_allclose(*constants)
    assert az.compare({"one": one, "two": two}).index[0] == "two"
    assert az.loo(fits["ttmcmc"].to_arviz(log_likelihood=True)) is not None
    assert float(az.rhat(fits["ttmcmc"].to_arviz())["components"]) < 1.01
    assert fits["ttmcmc"].to_arviz(2).posterior["means"].shape[2:] == (2, 1)


def test_the_public_model_has_the_stated_prior():
    prior = sm.Prior([1.0, -2.0], 3.0, 9.0, [[2.0, 1.0], [1.0, 4.0]], 0.5)
    draws = Predictive(sm.numpyro_model, num_samples=8000)(
        jax.random.key(0), sample(TWO_GROUPS_2D, 3, 0), 2, prior
    )
    np.testing.assert_allclose(draws["covariances"].mean((0, 1)), prior.scale / 6, rtol=0.06)
    np.testing.assert_allclose(np.cov(draws["means"][:, 0].T), 3 * prior.scale / 6, rtol=0.12)
    np.testing.assert_allclose(draws["means"].mean((0, 1)), prior.mean, atol=0.05)
    assert np.log(draws["weights"][:, 0] / draws["weights"][:, 1]).var() == pytest.approx(
        1, rel=0.06
    )


def test_divergences_are_reported(stats):
    with pytest.warns(sm.SdemixWarning) as caught:
        fit = sm.fit_nuts(stats, 2, chains=1, draws=100, warmup=100, target_accept=0.01)
    assert fit.divergences > 0 and any("divergent" in str(found.message) for found in caught)
