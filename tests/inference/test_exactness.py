"""Every set of moves leaves the posterior invariant, and these tests notice when one does not."""

import functools

import jax
import numpy as np
import pytest
from scipy import special
from scipy import stats as distributions

import sdemix_jax as sm
from sdemix_jax.inference.prior import DEFAULT_VARIANCE, REGIMES
from sdemix_jax.inference.ttmcmc import kernel, moves, paper_moves, split_merge
from sdemix_jax.inference.ttmcmc.chain import Chain
from sdemix_jax.inference.ttmcmc.state import State
from sdemix_jax.inference.ttmcmc.target import Component, Subjects, from_moments, make_target
from sdemix_jax.mixture.gaussian_factors import Evidence
from sdemix_jax.mixture.linalg import matvec
from sdemix_jax.mixture.parameter_table import width

MOST, N, LEVEL = 4, 6, 1e-4


def prior(d, learned=False):
    if learned:
        return sm.Prior(np.zeros(d), 12.0, d - 0.8, np.eye(d), 0.5, MOST, learned=True)
    return sm.Prior(np.zeros(d), 2.0, d + 3.0, np.eye(d), 0.5, MOST)


def chosen(name, d, learned=False):
    """A set of moves. Giving a move weight 0 keeps it out of the run."""
    if name == "paper":
        return paper_moves.PAPER_MOVES
    left_out = {
        "default": "",
        "splits": "birth death",
        "births": "split merge reshape",
        "walks": "birth death split merge",
    }[name].split()
    return tuple(
        m._replace(weight=0.0) if m.name in left_out else m for m in moves.default_moves(d, learned)
    )


def from_hyperprior(rng, d, m):
    """One stage after another, where the samplers integrate the scale out."""
    spread = 1 / (DEFAULT_VARIANCE * prior(d, True).dof)
    odds = np.array([regime.odds[int(m > 1)] for regime in REGIMES])
    regime = REGIMES[rng.choice(len(odds), p=odds / odds.sum())]
    nu, g = d - 1 + regime.alikeness, d - 1 + regime.firmness
    scale = distributions.wishart.rvs(g, nu * regime.variance * spread / g * np.eye(d), 1, rng)
    mean_scale = prior(d, True).mean_scale ** (2 / 3 if regime.waived_effects and d == 3 else 1)
    means = rng.normal(0, np.sqrt(mean_scale * spread), (m, d))
    return means, distributions.invwishart.rvs(nu, scale, m, rng).reshape(m, d, d)


def from_prior(rng, d, learned=False):
    """By SciPy, not by the sampler's own parametrisation."""
    m, p = rng.integers(1, MOST + 1), prior(d)
    if learned:
        means, covariances = from_hyperprior(rng, d, m)
    else:
        covariances = distributions.invwishart.rvs(p.dof, p.scale, m, rng).reshape(m, d, d)
        means = matvec(np.linalg.cholesky(p.mean_scale * covariances), rng.normal(size=(m, d)))
    logits = rng.normal(0, np.sqrt(p.weight_variance), m)
    return logits, means, covariances


def features(logits, means, covariances):
    weights = special.softmax(logits)
    spreads = np.log(np.linalg.eigvalsh(covariances))
    return [
        weights.max(),
        *(weights @ means),
        np.abs(means).max(),
        spreads.mean(),
        *spreads[0],
        covariances[0, -1, 0],
    ]


def run(rng, move_set, d, strength, rounds, steps, vary, learned):
    """Start at a prior draw, then alternate new data with sampler steps (Geweke 2004).

    The end is again a prior draw only if the steps leave the posterior invariant. With
    `strength` 0 the data are U = V = 0.
    """
    logits, means, covariances = from_prior(rng, d, learned)
    root = strength * np.triu(np.ones((N, d, d))) * np.linspace(0.5, 1.5, N)[:, None, None]
    for _ in range(rounds):
        groups = rng.choice(len(logits), N, p=special.softmax(logits))
        effects = means[groups] + matvec(
            np.linalg.cholesky(covariances)[groups], rng.normal(size=(N, d))
        )
        y = matvec(root, effects) + bool(strength) * rng.normal(size=(N, d))
        target = make_target(Evidence(root, y), prior(d, learned), np.full(width(d), 0.5))
        target = vary(target, Evidence(root, y))
        rows = from_moments(special.softmax(logits), means, covariances)
        if move_set[0].name == "no change":  # The paper's moves keep the logits' common shift.
            rows[:, -1] = logits
        record = Chain(rng, rows, move_set, target, jax.devices()[0]).advance(1, steps)
        end = Component.of(record.rows[0])
        logits, (means, covariances) = end.logit, end.moments()
    return logits, means, covariances


@functools.cache
def prior_features(d, learned):
    rng = np.random.default_rng(0)
    return np.array([features(*from_prior(rng, d, learned)) for _ in range(8000)])


def smallest_p(move_set, d, strength, replicates=600, vary=lambda target, _: target, learned=False):
    rng = np.random.default_rng(1)
    rounds, steps = (3, 100) if strength else (1, 400)
    ends = [
        run(rng, move_set, d, strength, rounds, steps, vary, learned) for _ in range(replicates)
    ]
    sizes = np.bincount([len(end[0]) for end in ends], minlength=MOST + 1)[1:]
    marginals = distributions.ks_2samp(
        [features(*end) for end in ends], prior_features(d, learned), method="asymp"
    )
    return min(distributions.chisquare(sizes).pvalue, *marginals.pvalue)


@pytest.mark.parametrize("strength", [0.0, 2.0], ids=["no data", "geweke"])
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("name", ["default", "paper"])
def test_the_prior_comes_back(name, d, strength):
    assert smallest_p(chosen(name, d), d, strength) > LEVEL


@pytest.mark.parametrize(
    "name, d", [("splits", 1), ("splits", 3), ("births", 1), ("walks", 1), ("walks", 3)]
)
@pytest.mark.slow
def test_each_kind_of_move_is_exact_by_itself(name, d):
    assert smallest_p(chosen(name, d), d, 0.0, 1200) > LEVEL


@pytest.mark.parametrize(
    "name, d, strength",
    [("default", 1, 2.0), ("default", 2, 2.0), ("births", 3, 0.0), ("splits", 3, 0.0)],
)
@pytest.mark.slow
def test_the_prior_with_a_learned_scale_comes_back(name, d, strength):
    assert smallest_p(chosen(name, d, True), d, strength, learned=True) > LEVEL


@pytest.mark.slow
def test_leaving_out_a_jacobian_under_a_learned_scale_is_caught(monkeypatch):
    monkeypatch.setattr(moves, "_log_newborn_jacobian", lambda *_: 0.0)
    move_set = chosen("births", 2, learned=True)
    move_set = tuple(m._replace(propose=functools.partial(m.propose)) for m in move_set)
    assert smallest_p(move_set, 2, 0.0, learned=True) < LEVEL


@pytest.mark.slow
def test_a_death_that_forgets_the_births_of_twins_is_caught():
    def usual_laws(rng, count, target):
        return np.tile(moves._law_of_births(target), (count, 1))

    move_set = tuple(
        m._replace(draw=usual_laws) if m.name == "death" else m for m in chosen("births", 3, True)
    )
    assert smallest_p(move_set, 3, 0.0, learned=True) < LEVEL


def test_births_and_rescalings_under_a_learned_scale_have_the_stated_jacobians(d=3):
    rows, inputs = np.split(0.5 * np.random.default_rng(0).normal(size=(5, width(d))), [4])
    evidence = Evidence(np.zeros((N, d, d)), np.zeros((N, d)))
    target = make_target(evidence, prior(d, learned=True), np.full(width(d), 0.5))

    def born(row):
        proposal = moves.birth(
            jax.numpy.r_[moves._law_of_births(target), row], State(rows, 3), target
        )
        proposed = moves._log_shift_factor(4 / 3) - moves._log_birth_density(row, target)
        return proposal.rows[3, :-1], proposal.log_ratio - proposed

    def rescaled(flat):
        proposal = moves.rescale(inputs[0], State(flat.reshape(rows.shape), 3), target)
        return proposal.rows.ravel(), proposal.log_ratio

    with jax.enable_x64(True):
        for move, point in ((born, inputs[0]), (rescaled, rows.ravel())):
            matrix, stated = jax.jit(jax.jacfwd(move, has_aux=True))(point)
            assert np.linalg.slogdet(matrix[:, : len(matrix)])[1] == pytest.approx(float(stated))


@pytest.mark.slow
def test_nuts_returns_the_prior_with_a_learned_scale():
    empty, rng = sm.Statistics(np.zeros((3, 2)), np.zeros((3, 2, 2))), np.random.default_rng(0)
    draws = sm.fit_nuts(empty, 2, prior(2, learned=True), draws=2000).core.draws.thinned(400)
    found, expected = (
        np.array([features(np.zeros(2), means, covariances)[1:5] for means, covariances in sample])
        for sample in (
            zip(*draws[1:], strict=True),
            (from_hyperprior(rng, 2, 2) for _ in range(3000)),
        )
    )
    assert distributions.ks_2samp(found, expected, method="asymp").pvalue.min() > LEVEL


def with_a_wrong_screen(target, evidence):
    """It trusts each subject six times over, in the wrong place."""
    shifted = Evidence(evidence.root, evidence.y + 1.0)
    return target._replace(screen=Subjects.of(shifted, np.full(N, 6.0)))


def with_uneven_strides(target, _):
    return target._replace(strides=np.geomspace(4, 0.3, len(target.strides)))


def with_counted_subjects(target, evidence):
    """Each subject twice, counted a quarter and three quarters."""
    twice = evidence.take(np.tile(np.arange(N), 2))
    return target._replace(data=Subjects.of(twice, np.repeat([0.25, 0.75], N)))


@pytest.mark.parametrize(
    "d, vary", [(1, with_a_wrong_screen), (2, with_uneven_strides), (1, with_counted_subjects)]
)
@pytest.mark.slow
def test_screens_strides_and_counts_keep_the_posterior(d, vary):
    assert smallest_p(chosen("default", d), d, 2.0, vary=vary) > LEVEL


@pytest.mark.slow
def test_a_screen_that_is_not_corrected_for_is_caught(monkeypatch):
    def uncorrected(log_ratio, first):
        return jax.numpy.minimum(first, 0.0) + jax.numpy.minimum(log_ratio, 0.0)

    monkeypatch.setattr(kernel, "_second_stage", uncorrected)
    move_set = tuple(m._replace(propose=functools.partial(m.propose)) for m in chosen("default", 1))
    assert smallest_p(move_set, 1, 2.0, vary=with_a_wrong_screen) < LEVEL


def with_light_births(target, _):
    """Their logits are then near −2.4, far from the prior's."""
    return target._replace(subjects=np.float64(30))


@pytest.mark.slow
def test_light_births_are_exact_and_taking_them_for_the_priors_is_caught(monkeypatch):
    assert smallest_p(chosen("births", 1), 1, 0.0, 1200, with_light_births) > LEVEL
    monkeypatch.setattr(moves, "_log_birth_density", moves.log_prior)
    move_set = tuple(m._replace(propose=functools.partial(m.propose)) for m in chosen("births", 1))
    assert smallest_p(move_set, 1, 0.0, vary=with_light_births) < LEVEL


def without_normal_density(z, target):
    return jax.numpy.log(2 * target.scales).sum()


@pytest.mark.parametrize(
    "name, d, module, term, broken",
    [
        ("paper", 1, paper_moves, "_log_split_factor", without_normal_density),
        ("paper", 2, paper_moves, "_log_volume", lambda *_: 0.0),
        ("splits", 2, split_merge, "_split_jacobian", lambda *_: 0.0),
        ("splits", 1, moves, "_log_contrast_density", lambda *_: 0.0),
        ("walks", 1, moves, "composition_jacobian", lambda *_: jax.numpy.zeros(())),
        ("default", 1, moves, "_log_shift_factor", lambda *_: 0.0),
    ],
)
@pytest.mark.slow
def test_leaving_out_a_term_is_caught(monkeypatch, name, d, module, term, broken):
    monkeypatch.setattr(module, term, broken)
    for each in ("divide", "combine"):  # They are jitted, and would remember their terms.
        monkeypatch.setattr(moves, each, getattr(split_merge, each).__wrapped__)
    # New function objects, so that the compiled kernel is neither reused nor kept.
    move_set = tuple(m._replace(propose=functools.partial(m.propose)) for m in chosen(name, d))
    assert smallest_p(move_set, d, 0.0) < LEVEL
    assert smallest_p(move_set, d, 2.0) < LEVEL


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_split_keeps_the_moments_inverts_a_merge_and_has_the_stated_jacobian(d):
    p, point = width(d), 0.7 * np.random.default_rng(d).normal(size=2 * width(d))

    def children(x):
        first, second, jacobian = split_merge.divide(Component.of(x[:p]), x[p:])
        return jax.numpy.concatenate([first.row(), second.row()]), jacobian

    with jax.enable_x64(True):
        rows, stated = jax.device_get(jax.jit(children)(point))
        matrix = np.array(jax.jit(jax.jacfwd(lambda x: children(x)[0]))(point))
        parent, contrast, again = jax.jit(split_merge.combine)(
            Component.of(rows[:p]), Component.of(rows[p:])
        )
        np.testing.assert_allclose(np.r_[parent.row(), contrast], point, atol=1e-10)
    assert stated == pytest.approx(np.linalg.slogdet(matrix)[1]) == float(again)
    both = Component.of(rows.reshape(2, p))
    shares, (means, covariances) = np.exp(both.logit - point[p - 1]), both.moments()
    mean, covariance = Component.of(point[:p]).moments()
    np.testing.assert_allclose([shares.sum(), *(shares @ means)], [1, *mean])
    np.testing.assert_allclose(
        np.tensordot(shares, covariances, 1) + (means - mean).T * shares @ (means - mean),
        covariance,
    )


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("name", ["default", "paper"])
def test_a_whole_fit_of_no_data_returns_the_prior_in_the_users_units(name, d):
    given = sm.Prior(np.arange(1.0, d + 1), 2.0, d + 6.0, 3 * np.eye(d) + 1, 0.5, MOST)
    empty = sm.Statistics(np.zeros((3, d)), np.zeros((3, d, d)))
    fit = sm.fit_ttmcmc(empty, given, moves=name, draws=3000, thin=40, warmup=2000)
    assert (np.abs(fit.component_probabilities - 1 / MOST) < 4 * fit.component_errors).all()
    assert fit.component_errors.max() < 0.02
    np.testing.assert_allclose(fit.core.draws.means[:, 0].mean(0), given.mean, atol=0.15)
    np.testing.assert_allclose(fit.core.draws.covariances[:, 0].mean(0), given.scale / 5, atol=0.06)


@pytest.mark.parametrize("d", [1, 2])
def test_the_heavy_tailed_prior_comes_back_too(d):
    empty = sm.Statistics(np.zeros((3, d)), np.zeros((3, d, d)))
    fit = sm.fit_ttmcmc(empty, sm.Prior(dof=d - 0.8, max_components=6), draws=3000)
    np.testing.assert_allclose(fit.component_probabilities, 1 / 6, atol=0.025)
    precisions = 0.2 / fit.core.draws.covariances[::5, 0, 0, 0]
    assert distributions.kstest(precisions, distributions.chi2(0.2).cdf).pvalue > LEVEL
