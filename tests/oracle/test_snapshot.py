"""Nothing that changes after a problem is built affects it, and it survives being copied."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pytest
from jaxtyping import Array, Float

import jaxrb as rb
from jaxrb import plots
from jaxrb.driving import merge_problem
from tests.oracles import bowl

NOISE = np.linspace(-0.2, 0.2, 40)
BOOK = rb.Rulebook([rb.Rule("short", rb.VaR(tail=0.2))])
BOX = {"lower": [0.0], "upper": [1.0]}
SETTINGS = {"need": 0.5}
GAIN = 1.0


def shortfall(x, noise):
    return {"short": helper() - GAIN * x[0] + jnp.max(noise), "spare": GAIN * x[0]}


def helper():
    return SETTINGS["need"]


@pytest.fixture
def outdated(monkeypatch):
    """A problem, after all that its simulator reads has changed."""
    noise = NOISE.copy()
    problem = rb.Problem(shortfall, BOOK, scenarios=noise, **BOX)
    monkeypatch.setitem(SETTINGS, "need", 5.0)
    monkeypatch.setitem(globals(), "GAIN", -3.0)
    noise += 7
    return problem


USES = {
    "same rulebook": (lambda p: p.replace(rulebook=BOOK), NOISE[31] - 0.5),
    "fewer scenarios": (lambda p: p.replace(scenarios=NOISE[:10]), NOISE[7] - 0.5),
    "another shape": (lambda p: p.replace(scenarios=NOISE.reshape(4, 10)), NOISE[39] - 0.5),
    "another measure": (lambda p: p.replace(rulebook=rb.Rulebook([rb.Rule("short")])), -0.5),
    "another output": (lambda p: p.replace(rulebook=rb.Rulebook([rb.Rule("spare")])), 1),
    "pickled": (lambda p: pickle.loads(pickle.dumps(p)), NOISE[31] - 0.5),
    "deep copy": (copy.deepcopy, NOISE[31] - 0.5),
}


@pytest.mark.parametrize("use", USES)
def test_globals_are_those_of_the_time(outdated, use):
    derive, expected = USES[use]
    assert derive(outdated).risks([[1.0]])[0, 0] == pytest.approx(expected, abs=1e-6)


def test_margins_and_validation_too(outdated):
    assert not rb.solve(outdated, confidence=0.9).excess.any()
    report = rb.validate(outdated, [1.0], NOISE[:10])
    assert report["short"].estimate == pytest.approx(NOISE[7] - 0.5)


def test_what_a_problem_hands_out_is_a_copy():
    problem = rb.Problem(shortfall, BOOK, scenarios=NOISE, initial=[0.5], **BOX)
    for array in (problem.lower, problem.upper, problem.initial, problem.scenarios):
        array += 9
    assert [problem.lower, problem.upper, problem.initial] == [0, 1, 0.5]
    assert np.array_equal(problem.scenarios, NOISE)


WRAPPERS = {
    "jit": jax.jit,
    "jit in a scan": lambda f: lambda x: jax.lax.map(jax.jit(f), x[None])[0],
    "jit in a branch": lambda f: lambda x: jax.lax.cond(x[0] < 9, jax.jit(f), jnp.sum, x),
    "checkpoint": lambda f: jax.checkpoint(jax.jit(f)),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_arrays_inside_nested_calls_are_copied(wrapper):
    target, scale, shift = np.array([1, 2], "f4"), np.array(2, "f4"), jnp.ones(2)
    function = WRAPPERS[wrapper](lambda x: scale * ((x - target) ** 2 + shift).sum())
    problem = rb.Problem(lambda x, _: function(x), BOOK, lower=[0, 0], upper=[5, 5])
    target[:], scale[()] = 10, 10
    shift.delete()
    assert (problem.risks([[1, 2]] * 100) == 4).all()
    assert rb.enclose(problem, [[1, 2]], [[1, 2]])[0][0, 0] == pytest.approx(4, rel=1e-4)


def test_a_measure_keeps_its_closure():
    weight = [1.0]
    rulebook = rb.Rulebook([rb.Rule("a", lambda samples: weight[0] * samples.mean())])
    problem = rb.Problem(lambda x, s: s, rulebook, scenarios=[1.0, 3.0], **BOX)
    weight[0] = 100.0
    assert problem.replace(scenarios=[1.0, 2.0, 6.0]).risks([[0]]) == 3
    assert rb.validate(problem, [0], np.full(50, 4.0))["a"].estimate == 4


class Tilted(rb.Mean):
    def reduce(self, samples):
        return GAIN * samples.mean(-1)


def test_a_subclass_of_our_measure_is_not_ours_wherever_it_is_defined(monkeypatch):
    monkeypatch.setattr(Tilted, "__module__", rb.Mean.__module__)
    problem = rb.Problem(
        lambda x, s: s, rb.Rulebook([rb.Rule("a", Tilted())]), scenarios=[1.0, 3.0], **BOX
    )
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    assert problem.replace(rulebook=rb.Rulebook([rb.Rule("a", Tilted())])).risks([[0]]) == 6
    with pytest.raises(rb.InputError, match="no longer computes what it did"):
        problem.replace(scenarios=[1.0, 2.0, 6.0])


def test_a_custom_derivative_keeps_its_closure():
    slope = [2.0]
    step = jax.custom_jvp(lambda x: jnp.floor(x))
    step.defjvp(lambda x, t: (step(*x), slope[0] * t[0]))
    problem = rb.Problem(lambda x, _: step(x[0]), BOOK, **BOX)
    slope[0] = 9.0
    assert problem.gradients([[0.5]]) == 2


def test_a_plot_draws_the_simulator_as_it_was():
    problem = merge_problem()
    before = plots.merge_limits(problem, problem.initial, "speed").lines[0].get_ydata()
    problem.violations.numbers["time"]["horizon"][()] = 50
    after = plots.merge_limits(problem, problem.initial, "speed").lines[0].get_ydata()
    assert np.array_equal(before, after)


def test_what_no_copy_holds_is_refused_only_if_it_changed_and_is_needed():
    class Plant:
        gain, lock = 1.0, threading.Lock()

    lock = threading.Lock()
    problem = rb.Problem(lambda x, s: lock and Plant.gain * s.sum(), BOOK, scenarios=[1.0], **BOX)
    assert problem.replace(scenarios=[[1.0, 2.0]]).risks([[0]]) == 3
    Plant.gain = 2.0
    assert problem.replace(scenarios=[4.0, 4.0]).risks([[0]]) == 4
    with pytest.raises(rb.InputError, match="no longer computes what it did"):
        problem.replace(scenarios=[[1.0, 2.0]])
    with pytest.raises(pickle.PicklingError, match="lock"):
        pickle.dumps(problem)


def network_problem():
    net = eqx.nn.MLP(1, 1, 4, 1, activation=lambda x: jax.nn.relu(x) ** 2, key=jax.random.key(0))

    def power(x, n):
        return x * power(x, n - 1) if n else 1

    def violations(x, key):
        return jax.vmap(eqx.filter_jit(net))(x[None])[0, 0] + power(jax.random.normal(key), 2)

    rulebook = rb.Rulebook([rb.Rule("a", lambda samples: samples.std())])
    keys = jax.random.split(jax.random.key(0), 5)
    return rb.Problem(violations, rulebook, scenarios=keys, constraints=lambda x: x - 0.5, **BOX)


def test_another_process_computes_the_same_and_its_result_resumes_here(outdated):
    def work(problem, pickled, policies):
        risks = list(map(rb.Problem.risks, pickle.loads(pickled), policies))
        return rb.solve(problem, evaluations=0), risks

    network = network_problem()
    with ThreadPoolExecutor(1) as threads:
        rules = rb.Rulebook([rb.Rule("disc"), rb.Rule("slope")])
        box = rb.Problem.from_oracle(
            lambda x: bowl(x), rules, lower=[0, 0], upper=[1, 1], executor=threads
        )
        problems = [outdated, network, merge_problem(), box]
        policies = [[p.upper] for p in problems]
        expected = list(map(rb.Problem.risks, problems, policies))
    # joblib sends its arguments with cloudpickle, and a process pool with plain pickle.
    job = joblib.delayed(work)(network, pickle.dumps(problems), policies)
    ((result, found),) = joblib.Parallel(n_jobs=2)([job])
    assert all(map(np.array_equal, found, expected))
    assert rb.solve(network, resume=result, evaluations=0).risks == network.risks([[0.5]])[0]


class Gain(eqx.Module):
    gain: jax.Array

    def __call__(self, x, shift):
        return self.gain * x[0] + shift

    def limit(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return x - self.gain


def test_a_method_with_shapes_in_its_annotations_can_be_pickled():
    simulator = Gain(jnp.array(0.5))
    problem = rb.Problem(simulator, BOOK, scenarios=[0.0], constraints=simulator.limit, **BOX)
    assert pickle.loads(pickle.dumps(problem)).feasible([[0.4], [0.6]]).tolist() == [True, False]


def test_arrays_of_64_bits_keep_them_through_a_pickle():
    with jax.enable_x64(True):
        simulator, shifts = Gain(jnp.array(0.1, "float64")), jnp.full(2, 0.1)
    first = rb.Problem(simulator, BOOK, scenarios=shifts, dtype="float64", **BOX)
    for problem, risk in (first, 0.2), (first.replace(violations=Gain(np.array(0.3))), 0.4):
        assert pickle.loads(pickle.dumps(problem)).risks([[1.0]]) == risk
