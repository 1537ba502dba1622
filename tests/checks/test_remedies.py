"""A remedy that names an option must work when it is followed."""

import ast
import inspect
import re
from types import SimpleNamespace

import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.base.notes import option
from sdemix_jax.checks.check_list import CHECKS
from sdemix_jax.cli import flags
from sdemix_jax.model.specification import specified_model
from tests.test_package import modules

EXAMPLES = {"limits": (1.0, None), "family": "student", "origin": "first", "random": ["sigma"]}
OWN = sm.SDE.general(lambda t, x, p: p["a"], lambda t, x, p: 1.0, {"a": 1.0})


def test_every_option_that_a_message_names_is_an_argument_and_a_flag():
    calls = sm.read_paths, sm.statistics, sm.fit, sm.fit_mle, sm.fit_ttmcmc, sm.fit_nuts, sm.Prior
    calls += sm.sdes.curve, sm.sdes.ckls, sm.sdes.compartments, sm.plots.forecast
    known = {name for call in calls for name in inspect.signature(call).parameters}
    usage = flags.parser()._subparsers._group_actions[0].choices["fit"].format_help()
    named = {
        node.args[0].value
        for tree in modules().values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "option"
        if isinstance(node.args[0], ast.Constant)
    }
    assert len(named) > 30 and named <= known
    assert [name for name in named if option(name).shell not in usage] == []


@pytest.mark.parametrize("sde", [sm.sdes.brownian(), sm.sdes.cir(), sm.sdes.logistic(), OWN])
@pytest.mark.parametrize("values", [[1.5, 2.5, 4.0], [1, 2, 1], [1, 2, 3]])
def test_the_options_in_each_checks_remedy_are_accepted(sde, values):
    replicated = SimpleNamespace(model=sde.core, paths=sm.Paths.from_arrays([0, 1, 2], [values]))
    for check in CHECKS:
        remedy = check.remedy(replicated)
        under = sm.sdes.curve() if "sm.sdes.curve()" in remedy else sde
        for name, given in re.findall(r"(\w+)=(?:'(\w+)')?", remedy):
            if name != "adjust":
                assert specified_model(under, (), **{name: given or EXAMPLES[name]}), remedy


def test_the_remedy_for_values_named_as_missing_is_accepted():
    frame = sm.Paths.from_arrays([0, 1, 2], [[1.5, 2.5, 4.0]]).to_frame().astype({"value": object})
    frame.loc[1, "value"] = "nd"
    (note,) = sm.read_paths(frame, missing="nd").warnings
    frame.loc[1, "value"] = re.search(r"'(<[\d.]+)'", note)[1]
    assert "limits=" not in note and np.any(sm.read_paths(frame).censored)
