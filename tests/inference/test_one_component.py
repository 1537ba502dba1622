"""The closed forms for one normal, against the compiled routes that serve any number."""

import jax
import numpy as np
import pytest

from benchmarks.harness import separate_groups
from sdemix_jax.inference.mle import information, one_component, optimisers
from sdemix_jax.inference.mle.em import Structure
from sdemix_jax.mixture.gaussian_factors import Factors
from sdemix_jax.mixture.parameter_table import to_table


@pytest.mark.parametrize("has_factors, diagonal", [(False, False), (True, False), (True, True)])
def test_they_give_the_same_maximum_and_information(has_factors, diagonal):
    summary = separate_groups(60, 2, 2, 0).core.evidence
    if has_factors:
        owners = np.arange(30).repeat(2)
        summary = Factors(summary, np.linspace(-1, 1, 60), owners, summary.take(slice(30)))
    structure = Structure.of(np.zeros(2, bool), diagonal)
    start = np.ones(1), np.zeros((1, 2)), 9 * np.eye(2)[None]
    counts = np.linspace(0, 2, 30 if has_factors else 60)
    found = one_component.one_maximum(start, summary, counts, structure)
    directions = information.free_directions(1, structure)[0]
    table = 0.9 * to_table(*found.parts)  # Off the maximum, where no term vanishes.
    table[0, 0] = 1
    with jax.enable_x64(True):
        best = optimisers.local_maxima(
            "em", tuple(a[None] for a in start), summary, counts, structure
        )
        expected = information._chunk_information(table, directions, summary, counts)  # noqa: SLF001
    assert found.converged
    assert found.log_likelihood == pytest.approx(np.asarray(best.log_likelihood)[0], abs=1e-5)
    actual = one_component.one_information(table, directions, summary, counts)
    np.testing.assert_allclose(actual, np.array(expected), rtol=1e-8, atol=1e-9)
