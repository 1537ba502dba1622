"""A process and a family that the package has never heard of, from simulation to a saved fit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sdemix_jax as sm
from sdemix_jax.mixture.linalg import namespace
from sdemix_jax.model.constraints import NearInfinite
from sdemix_jax.model.families.family import Family, family_parameter
from sdemix_jax.model.families.tilted_moments import Tilted, normal_errors
from sdemix_jax.model.model import Model
from sdemix_jax.model.parameters import sigma_in
from sdemix_jax.model.processes.linear import LinearProcess
from sdemix_jax.model.processes.process import LinearSystem
from sdemix_jax.model.sde import as_sde
from tests.cases import as_records, dosed

pytestmark = pytest.mark.slow

GIVEN, WIDER = 2.0, 3.0


@dataclass(frozen=True, kw_only=True)
class Depot(LinearProcess):
    """The marker settles at 0. A hidden depot, filled once, drains into it."""

    hidden_names, dose_compartments = ("depot",), 1

    def system(self, p):
        _, log_rate = self.effects_in(p)
        rate = namespace(log_rate).exp(log_rate)
        return LinearSystem([[-0.3, rate], [0, -rate]], [0, 0], [[sigma_in(p) ** 2, 0], [0, 0]])

    def input_columns(self, p):
        return [[0], [self.effects_in(p)[0]]]

    def linear_effects(self, method):
        return self.effects[:1]


@dataclass(frozen=True)
class Contaminated(Family):
    """Normal errors, of which one in `rarity` is three times as wide."""

    name, gist = "contaminated", "noise that is now and then wider"
    rarity: float | None = None

    def parameters(self):
        return [family_parameter("rarity", self.rarity, 10.0, NearInfinite(2, 1000))]

    def tilted(self, seen, cavity, noise):
        each = normal_errors(seen, cavity.mean, cavity.variance + np.c_[[1, WIDER**2]] * noise)
        terms = each.log_mass + np.log(np.c_[[self.rarity - 1, 1]] / self.rarity)
        shares = special.softmax(terms, 0)
        slope = (shares * each.slope).sum(0)
        curvature = (shares * (each.curvature - each.slope**2)).sum(0) + slope**2
        return Tilted(special.logsumexp(terms, 0), slope, curvature)

    def draw(self, rng, eta, noise):
        widths = np.where(rng.random(eta.shape) < 1 / self.rarity, WIDER, 1.0)
        return eta + noise * widths * rng.standard_normal(eta.shape)


def depot(sigma=None):
    process = Depot(effects=("response", "log_rate"))
    return as_sde(Model.of(process, sigma=sigma))


TRUTH = {"log_rate": 0.2, "sigma": 0.25, "noise": 0.3, "rarity": 8.0, "association": 0.3}
OPTIONS = {"random": ["response"], "family": "contaminated", "limits": (None, 5.0)}


@pytest.fixture(scope="module")
def paths():
    """Responses of 3 or 7, and 1 more for men."""
    frames = []
    for seed, sex in enumerate("FM"):
        drawn = sm.simulate(
            depot(TRUTH["sigma"]),
            sm.Mixture([0.5, 0.5], [3.0 + seed, 7.0 + seed], [0.25, 0.25]),
            x0=np.random.default_rng(seed).normal(size=80),
            seed=seed,
            like=dosed([0, 1, 2.5, 3, 4, 5.5, 7], 80, time=GIVEN, amount=1),
            noise=TRUTH["noise"],
            shared={name: TRUTH[name] for name in ("log_rate", "rarity")},
            hazard=0.03,
            association=TRUTH["association"],
            **OPTIONS,
        )
        frame = as_records(drawn).drop(columns="censored").assign(sex=sex)
        frame["group"] = drawn.components[frame["subject"]]
        frames.append(frame.assign(subject=frame["subject"] + 80 * seed))
    return sm.read_paths(pd.concat(frames), covariates=["sex", "group"], event=("end", "event"))


@pytest.fixture(scope="module")
def stats(paths):
    return sm.statistics(depot(), paths, adjust={"response": ["sex"]}, **OPTIONS)


@pytest.fixture(scope="module")
def fit(stats):
    return sm.fit_ttmcmc(stats, chains=2, draws=500)


def test_the_data_have_censored_values_and_events(stats):
    assert (
        np.concatenate(stats.paths.censored).sum() > 20 and stats.paths.events["event"].sum() > 30
    )


def test_what_is_shared_and_the_coefficient_are_recovered(fit):
    table = pd.concat([fit.shared_summary(), fit.coefficients().droplevel(0)])
    truth = pd.Series(TRUTH | {"sex=M": 1.0})
    assert set(table.index) == set(truth.index)
    table = table.loc[truth.index]
    assert ((table["estimate"] - truth).abs() < 3.5 * table["std_error"]).all()
    assert (table["std_error"] < 0.4 * truth.clip(0.5)).drop("rarity").all()


def test_all_three_fits_find_the_two_responses(fit, stats, paths):
    assert fit.group_probabilities[2] > 0.9
    quick = {"chains": 1, "draws": 200, "warmup": 200}
    for each in (fit, sm.fit_mle(stats, 2), sm.fit_nuts(stats, 2, **quick)):
        found = each.group_summary()["estimate"].xs("response", level=1)
        assert sorted(found) == pytest.approx([3.5, 7.5], abs=0.4)


def test_a_forecast_follows_the_hidden_depot_through_the_dose(fit, paths):
    """From before the dose, and from just after it, when the marker has hardly moved."""
    early = as_records(paths).query("time < 3 and subject < 40")
    known = paths.to_frame().query("time == 4 and subject < 40").set_index("subject")["value"]
    for last, width in ((1, 5.0), (2.5, 3.0)):
        frame = (
            early.query(f"time <= {last} or EVID == 1")
            .drop(columns=["end", "event"])
            .assign(sex="F")
        )
        new = sm.read_paths(frame, covariates=["sex"])
        bands = fit.predict(new, times=[4.0], level=0.9).droplevel("time").loc[known.index]
        assert known.clip(upper=5).between(bands["lower"], bands["upper"]).mean() > 0.75
        assert (bands["upper"] - bands["lower"]).median() < width and bands["lower"].min() > 0


def test_it_passes_its_checks_which_fail_it_without_the_dose(fit, paths):
    assert fit.adequate
    plain = sm.statistics(
        sm.sdes.ornstein_uhlenbeck(rate=0.3), replace(paths, regimens=None), joint=False
    )
    assert not sm.fit_mle(plain, 2).adequate


def test_it_is_reported_saved_and_loaded(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "now and then wider" in page and "rarity" in page and page.count("<svg") > 3
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert loaded.stats.sde.parameters == fit.stats.sde.parameters
    for name in ("shared_summary", "coefficients", "groups", "adequacy"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(fit, name)())
    assert "hazard ratio" in repr(loaded)
    questions = {"predict": {}, "risk": {"horizon": 2}, "time_to": {"threshold": -1, "horizon": 5}}
    for name, question in questions.items():
        again = getattr(loaded, name)(**question, sde=depot(), draws=100)
        pd.testing.assert_frame_equal(again, getattr(fit, name)(**question, draws=100))
