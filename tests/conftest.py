import json
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import sdemix_jax as sm
from tests.cases import AWKWARD_NAMES, OU, TWO_GROUPS

matplotlib.use("Agg")
os.environ.setdefault("SDEMIX_NO_CACHE", "1")  # Tests leave nothing in the user's folders.
settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker("shared")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared are absent")
    return folder


@pytest.fixture(scope="session")
def reference(shared):
    return json.loads((shared / "reference/values.json").read_text())


@pytest.fixture(scope="session")
def study(shared, reference):
    def read(number):
        values = reference[f"study-{number}"]
        stats = sm.Statistics(*np.loadtxt(shared / f"reference/study-{number}.txt").T)
        prior = sm.Prior(0, values["mean_scale"], 0.2, 0.2, values["weight_variance"])
        return stats, prior, values

    return read


@pytest.fixture(scope="session")
def simulated():
    return sm.simulate(OU, TWO_GROUPS, np.linspace(0, 4, 201), 0.0, 100, seed=1)


@pytest.fixture(scope="session")
def stats(simulated):
    names = [*AWKWARD_NAMES, *(f"s{i}" for i in range(len(AWKWARD_NAMES), 100))]
    paths = sm.Paths.from_arrays(simulated.times, simulated.values, subjects=names)
    return sm.statistics(sm.sdes.ornstein_uhlenbeck(rate=1.0), paths)


@pytest.fixture(scope="session")
def fits(stats):
    return {
        "mle": sm.fit_mle(stats, 2),
        "nuts": sm.fit_nuts(stats, 2),
        "ttmcmc": sm.fit_ttmcmc(stats, draws=1500),
    }


@pytest.fixture(params=["mle", "nuts", "ttmcmc"])
def fit(request, fits):
    return fits[request.param]
