"""Threshold sweeps, against a closed form."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxrb as rb
from jaxrb import plots

RULEBOOK = rb.Rulebook([rb.Rule("size"), rb.Rule("slope"), rb.Rule("side")])
BOX = {"lower": [-2, -2], "upper": [2, 2]}


def risks(x, _=None):
    return [x @ x, 2 - x.sum(), x[0] + 1]


def least_slope(threshold):
    return np.maximum(2 - np.sqrt(2 * threshold), 0)


def test_the_band_holds_the_optimum_at_and_between_the_thresholds():
    problem, starts = rb.Problem(risks, RULEBOOK, **BOX), []

    def note_start(result):
        if not any(x == result.thresholds[0] for x, _ in starts):
            starts.append((result.thresholds[0], result.snapshot.evaluated.policies[0]))

    thresholds = [1, -0.5, 3, 0.2, 1, 2.5]
    sweep = rb.sweep_threshold(problem, "size", thresholds, tolerance=1e-3, callback=note_start)
    assert sweep.thresholds.tolist() == [-0.5, 0.2, 1, 2.5, 3] and sweep.evidence == "proved"
    assert sweep.is_exact[:, 1:].T.tolist() == [[0, 1, 1, 1, 1], [0, 0, 0, 1, 1]]
    truth = least_slope(sweep.thresholds[1:])
    assert (sweep.lower_bounds[1:, 1] <= truth).all() and (
        truth <= sweep.excess[1:, 1] + 1e-6
    ).all()
    assert sweep.gains[2, 1] - sweep.gains[1, 1] == pytest.approx(truth[0] - truth[1], abs=2e-3)
    for (_, start), before in zip(starts[1:], sweep.results, strict=False):
        assert np.array_equal(start, before.policy)
    ax = plots.threshold_sweep(sweep)
    bands = [path for found in ax.collections for path in found.get_paths()]
    for threshold in (0.21, 0.6, 1.9):
        assert any(band.contains_point((threshold, least_slope(threshold))) for band in bands)
    assert not any(band.contains_point((0.0, 1.7)) for band in bands)
    assert "* An earlier rule" in repr(sweep)
    plt.close(ax.figure)


def test_a_black_box_that_fails_keeps_its_sweep_and_an_interrupt_returns_it():
    calls = []

    def failing(x):
        calls.append(x)
        if len(calls) == 150:
            raise OSError
        return risks(x)

    problem = rb.Problem.from_oracle(failing, RULEBOOK, **BOX)
    with pytest.raises(OSError) as failure:
        rb.sweep_threshold(problem, "size", [0.5, 1], evaluations=100)
    assert failure.value.sweep.excess[:, 1] == pytest.approx(least_slope(0.5), abs=0.05)
    assert failure.value.sweep.evidence == "estimated"
    assert len(rb.sweep_threshold(problem, "size", [0.5, 1], callback=lambda _: True).results) == 1


@pytest.mark.parametrize(
    ("rule", "thresholds", "options", "message"),
    [
        ("side", [1], {}, "'side' is the lowest"),
        ("sise", [1], {}, "did you mean 'size'"),
        ("size", [], {}, "at least one"),
        ("size", 1.0, {}, "must be a list"),
        ("size", [1, np.nan], {}, "must be finite"),
        ("size", [1], {"checkpoint": "run"}, "checkpoint is for one search"),
    ],
)
def test_bad_input(rule, thresholds, options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.sweep_threshold(
            rb.Problem.from_oracle(risks, RULEBOOK, **BOX), rule, thresholds, **options
        )


def test_a_warm_start_within_the_tolerance_does_not_keep_a_rule_unsatisfied():
    problem = rb.Problem(risks, RULEBOOK, **BOX)
    sweep = rb.sweep_threshold(problem, "size", [1.99, 3], tolerance=0.02)
    assert 0 < sweep.excess[0, 1] < 0.02 and sweep.excess[1, 1] == 0
