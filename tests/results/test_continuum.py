"""One bent population, as the rival of separate groups."""

import numpy as np
import pytest
from scipy import special, stats

import sdemix_jax as sm
from benchmarks.continuum_designs import DESIGNS
from sdemix_jax.mixture import continuum
from tests.cases import observed


def arc(rng, n, turn, gaps=0):
    """About an arc of radius 8, evenly or in so many clumps."""
    places = rng.random(n) if not gaps else rng.integers(gaps, size=n) / gaps
    angles = 2 * np.pi * turn * places
    return observed(
        rng, 8 * np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(0, 0.6, (n, 2))
    )


def test_each_step_climbs_the_likelihood_that_scipy_gives():
    found = arc(np.random.default_rng(0), 40, 0.6)
    evidence = found.core.evidence
    start = continuum._through(4, False, evidence.estimates()[:, 0], evidence.estimates())
    climb = [continuum._after_em(evidence, start, steps) for steps in range(5)]
    assert (np.diff([each.log_likelihood for each in climb]) > 0).all()
    means, covariance, expected = climb[-1].means, climb[-1].covariance, 0.0
    for root, y in zip(*evidence, strict=True):
        normal = stats.multivariate_normal(y, np.eye(2) + root @ covariance @ root.T)
        expected += special.logsumexp(normal.logpdf(means @ root.T)) + np.log(
            2 * np.pi / len(means)
        )
    assert climb[-1].log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize("turn", [0.7, 1])
@pytest.mark.slow
def test_an_arc_or_a_ring_is_one_group_where_the_mixture_alone_has_several(turn):
    fit = sm.fit_mle(arc(np.random.default_rng(1), 120, turn), 4, starts=4)
    assert fit.core.valleys.count > 1 and fit.core.continuum.is_ring == (turn == 1)
    assert (
        fit.group_probabilities[1] > 0.99
        and fit.groups().shape[1] == len(fit.classification()) == 1
    )
    assert len(fit.classification(components=4)) == 4
    assert len(sm.plots.continuum(fit).collections[0].get_offsets()) == 120


def test_clumps_along_a_ring_or_a_line_stay_groups():
    rng = np.random.default_rng(2)
    line = np.column_stack([5.0 * rng.integers(3, size=120), np.zeros(120)]) + rng.normal(
        size=(120, 2)
    )
    for found, count in ((arc(rng, 120, 1, gaps=4), 4), (observed(rng, line, 3), 3)):
        assert sm.fit_mle(found, count, starts=4).group_probabilities[count] > 0.95


def test_a_close_call_is_carried_by_the_probabilities():
    fit = sm.fit_mle(arc(np.random.default_rng(2), 120, 1, gaps=4), 4, starts=4)
    vars(fit.core)["continuum"] = continuum.Continuum(np.zeros((48, 2)), np.eye(2), True, -2.0)
    assert fit.group_probabilities[[1, 4]].tolist() == pytest.approx([0.269, 0.731], abs=0.01)
    assert "could also give these data (probability 27%)" in repr(fit)
    assert fit.groups(groups=1).shape[1] == 1


@pytest.mark.slow
def test_a_decline_at_times_of_their_own_is_told_drawn_and_saved(tmp_path):
    paths = DESIGNS["A decline, each at its own time"].draw(0, 120)[0]
    fit = sm.fit_mle(sm.statistics(sm.sdes.curve(sigma=0), paths), 4, starts=4)
    assert "form one group" in repr(fit) and "At the other end they" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    assert repr(sm.load(tmp_path)) == repr(fit) and "about a curve" in fit.methods()
    fit.report(tmp_path / "report.html")
    assert (
        'download="continuum.svg"' in (tmp_path / "report.html").read_text("utf-8").split("<h2>")[0]
    )
