import numpy as np
import pytest

from sdemix_jax.inference import arviz_bridge

VALUES = np.random.default_rng(0).normal(size=(4, 300)).cumsum(1)


def diagnostics():
    sizes = [arviz_bridge.ess(VALUES, method) for method in ("bulk", "mean")]
    return sizes + [arviz_bridge.r_hat(VALUES, method) for method in ("rank", "split")]


def test_the_diagnostics_are_those_that_arviz_gives_its_users():
    az = arviz_bridge.loaded()
    sizes = [float(az.ess(VALUES, method=method)) for method in ("bulk", "mean")]
    r_hats = [float(az.rhat(VALUES, method=method)) for method in ("rank", "split")]
    assert diagnostics() == pytest.approx(sizes + r_hats)
