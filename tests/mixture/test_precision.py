"""Statistics serve in float32 and in float64, in either order."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import sdemix_jax as sm

RNG = np.random.default_rng(0)
WALKS = sm.Paths.from_arrays(np.arange(5.0), 20 + RNG.normal(size=(12, 5)).cumsum(1))
COUNTS = sm.Paths.from_arrays(np.arange(5.0), RNG.poisson(3, (12, 5)))
PLANE = sm.Paths.from_arrays(np.arange(5.0), RNG.normal(size=(12, 5, 2)).cumsum(1))
ENDED = sm.Paths.from_arrays(WALKS.times, WALKS.values, event=([5] * 12, [0, 1] * 6))
slow = pytest.mark.slow
MODELS = [
    pytest.param(sm.sdes.brownian(1.0), WALKS, {}, id="euler"),
    pytest.param(sm.sdes.brownian(1.0), WALKS, {"method": "exact", "noise": 0.3}, id="exact"),
    pytest.param(sm.sdes.curve([], shapes=1), WALKS, {}, id="curve"),
    pytest.param(sm.sdes.brownian(0), COUNTS, {"family": "poisson", "random": "drift"}, id="count"),
    pytest.param(sm.sdes.brownian(1.0), ENDED, {}, id="events"),
    pytest.param(sm.sdes.brownian(), PLANE, {"random": "sigma"}, id="vector", marks=slow),
    pytest.param(
        sm.sdes.brownian(), WALKS, {"method": "exact", "noise": 0.3, "random": "sigma"},
        id="quadrature", marks=slow,
    ),
    pytest.param(
        sm.sdes.cir(0.2), WALKS, {"method": "filter", "noise": 0.3, "random": "input"},
        id="filter", marks=slow,
    ),
]  # fmt: skip


@pytest.mark.parametrize("sde, paths, options", MODELS)
def test_a_trace_in_one_precision_does_not_spoil_the_other(sde, paths, options):
    for order in ((False, True), (True, False)):
        stats = sm.statistics(sde, paths, checks=False, **options)
        mixture, prior = sm.Mixture([1.0], [0.1], [0.2]), sm.Prior.default(stats)
        sites = {"logits": np.zeros(1), "precisions": np.ones((1, 1)), "centres": np.zeros((1, 1))}

        def closed(stats=stats, mixture=mixture):
            return sm.log_likelihood(mixture, stats)

        def of_model(stats=stats, prior=prior, sites=sites):
            return log_density(
                sm.numpyro_model, (stats, 1, prior), {}, jax.tree.map(np.copy, sites)
            )[0]

        # JAX remembers a conversion for as long as the function that holds it lives.
        functions, densities = [jax.jit(closed), jax.jit(of_model)], []
        for is_double in order:
            with jax.enable_x64(is_double):
                traced, density = (function() for function in functions)
            assert traced.dtype == density.dtype == (np.float64 if is_double else np.float32)
            assert traced == pytest.approx(closed(), abs=0.1, rel=0.01)
            densities.append(float(density))
        assert densities[0] == pytest.approx(densities[1], rel=1e-3)
    assert np.isfinite(sm.fit_mle(stats, 1).data_log_likelihood)
