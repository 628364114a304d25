import numpy as np
import pytest

import jaxrb as rb


def problem(rules, scenarios):
    def violations(x, s):
        return {rule.name: 1 - x[0] if rule.name == "gain" else x[0] * s for rule in rules}

    options = {"lower": [0], "upper": [1], "scenarios": scenarios}
    return rb.Problem(violations, rb.Rulebook(rules), **options)


def test_verdicts_against_a_known_cvar():
    # The worst fifth of U(0, 1) has mean 0.9.
    limits = {"loose": 0.95, "tight": 0.85, "edge": 0.9}
    rules = [rb.Rule(name, rb.CVaR(0.2), threshold) for name, threshold in limits.items()]
    rules += [rb.Rule("bounded", rb.CVaR(0.2), 0.95, maximum=1), rb.Rule("gain")]
    rng = np.random.default_rng(0)
    found = rb.validate(problem(rules, rng.random(50)), [1.0], rng.random(20_000))
    verdicts = [rule.verdict for rule in found.values()]
    assert verdicts == ["holds", "fails", "undecided", "holds", "holds"]
    assert found["edge"].estimate == pytest.approx(0.9, abs=0.005)
    assert found["edge"].asymptotic and not found["bounded"].asymptotic
    assert found["bounded"].lower < 0.9 < found["bounded"].upper
    assert "asymptotic" in found._repr_html_()


@pytest.mark.slow
def test_a_margin_makes_a_binding_rule_hold_out_of_sample():
    rules = [rb.Rule("risk", rb.CVaR(0.1), threshold=1.5), rb.Rule("gain")]
    true_cvar, held = 1 - np.log(0.1), {None: 0, 0.95: 0}
    first = problem(rules, np.ones(200))
    for seed in range(40):
        sampled = first.replace(scenarios=np.random.default_rng(seed).exponential(size=200))
        for confidence in held:
            result = rb.solve(sampled, confidence=confidence, evaluations=12, bounds="none")
            assert result.risks[0] == pytest.approx(1.5, abs=0.01) and result.excess[0] == 0
            held[confidence] += result.policy[0] * true_cvar <= 1.5
    assert 10 <= held[None] <= 30 and held[0.95] >= 38


def test_a_margin_can_be_proved_against():
    rules = [rb.Rule("risk", rb.CVaR(0.1), threshold=1.5), rb.Rule("gain")]
    sampled = problem(rules, np.random.default_rng(0).exponential(size=200))
    result = rb.solve(sampled, confidence=0.95, tolerance=0.01, bounds="proved", evaluations=3000)
    assert result.gaps[1] <= 0.01 and "0.95 bound" in repr(result)


def test_what_cannot_be_given_a_margin_is_refused():
    for measure, count, message in [
        (rb.WorstCase(), 200, "needs Mean"),
        (rb.CVaR(0.05), 20, "100"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.solve(problem([rb.Rule("risk", measure)], np.ones(count)), confidence=0.95)
