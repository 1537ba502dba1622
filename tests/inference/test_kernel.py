import jax
import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.inference.ttmcmc import cached_likelihood, chain, moves, older_xla
from sdemix_jax.inference.ttmcmc.target import make_target
from sdemix_jax.mixture.gaussian_factors import Evidence


def test_our_exp_is_numpys_to_13_digits_and_stays_in_range():
    x = np.r_[np.linspace(-708, 709, 200_001), np.linspace(-1, 1, 1001)]
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(cached_likelihood.exp)(np.r_[x, -np.inf, -1e30, 1e30, np.nan]))
    np.testing.assert_allclose(found[:-4], np.exp(x), rtol=1e-13)
    np.testing.assert_allclose(found[-4:], [0, 0, np.exp(709), np.nan], rtol=1e-13)


def test_a_loop_compiled_as_one_piece_gives_the_same_draws(monkeypatch):
    y = np.random.default_rng(0).normal(size=(20, 1))
    prior = sm.Prior(np.zeros(1), 2.0, 4.0, np.eye(1))
    target = make_target(Evidence(np.ones((20, 1, 1)), y), prior, np.full(3, 0.5))
    if not older_xla.can_join(target, jax.default_backend()):
        pytest.skip("this JAX needs no help with that")

    def draws():
        start = np.random.default_rng(1), np.zeros((1, 3)), moves.default_moves(1)
        return chain.Chain(*start, target, jax.devices()[0]).advance(100, 10)

    joined = draws()
    monkeypatch.setattr(chain, "can_join", lambda *_: False)
    np.testing.assert_allclose(joined.rows, draws().rows, atol=1e-5)
    assert np.ptp(joined.counts) > 0
