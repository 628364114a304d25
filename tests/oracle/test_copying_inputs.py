"""Configs, simulators and errors in input survive the trip to another process."""

import copy
import pickle

import equinox as eqx
import numpy as np
import pytest

import jaxrb as rb
from jaxrb import driving
from jaxrb._files.policies import read_policies
from jaxrb.driving import MergeConfig

pytestmark = pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)


@eqx.filter_jit
def simulate(simulator, policy, scenario):
    return simulator(policy, scenario)


def test_config_and_simulator(clone):
    config = MergeConfig().updated({"rear": {"position": -14}, "box": {"kind": "fitted"}})
    assert clone(config) == config
    simulator = driving.MergeSimulator(config)
    policy = np.array([20.0, 0.5, 28, 1.3, 37, 2.3, 45, 3.1])
    scenario = {name: x[0] for name, x in driving.sample_scenarios(config, 1).items()}
    expected = simulate(simulator, policy, scenario)
    assert expected["headway_rear"] > 0
    assert simulate(clone(simulator), policy, scenario) == expected


@pytest.mark.parametrize(
    "fail",
    [
        lambda _: MergeConfig().updated({"ego": {"start_speed": 0}}),
        lambda _: MergeConfig().updated({"egg": {}}),
        lambda _: MergeConfig().updated({1: {}}),
        lambda _: MergeConfig().updated({"ego": {"end_x": -1}}),
        MergeConfig.from_toml,
        rb.Rulebook.from_file,
        driving.load_scenarios,
        lambda path: read_policies(path, ["x2"]),
    ],
)
def test_errors(clone, fail, tmp_path):
    (tmp_path / "bad").write_bytes(b"sp\xe4t")
    with pytest.raises(rb.InputError) as caught:
        fail(tmp_path / "bad")
    error = caught.value
    error.add_note("in a worker")
    twin = clone(error)
    assert (type(twin), str(twin), vars(twin)) == (type(error), str(error), vars(error))
