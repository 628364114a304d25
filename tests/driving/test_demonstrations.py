"""Recorded drivers' violations, against arithmetic."""

import dataclasses

import numpy as np
import pytest

import jaxrb as rb
from jaxrb import driving
from jaxrb.driving._planning import rules
from jaxrb.driving._scenes.recording import Recording, Track


def car(number, start, speed, length):
    position, same = start + speed * 0.1 * np.arange(11), np.ones(11)
    return Track(number, 3, position + 0j * same, 0 * same, speed * same, length * same, 2 * same)


def test_a_truck_that_closes_on_a_car():
    tracks = [car(1, 0, 12, length=10), car(2, 15, 10, length=4), car(3, 5 + 4j, 12, length=4)]
    scene = dataclasses.replace(driving.builtin_scene(), traffic=Recording(tracks))
    found = driving.recorded_violations(scene, scene)
    # The gap shrinks from 8 m to 6 m.
    room = 6 - rules.STANDSTILL_GAP
    assert found["headway"] == pytest.approx([1 - 6 / 12, 0, 0] * 2)
    assert found["forced_braking"] == pytest.approx([0, 4 / (2 * room) + 0.4 * (9.6 - room), 0] * 2)
    learned = rb.learn_thresholds(driving.driving_rulebook(), found)
    assert learned["headway"].threshold == pytest.approx(0.5)
    with pytest.raises(rb.InputError, match="must hold recorded traffic"):
        driving.recorded_violations(driving.builtin_scene())
