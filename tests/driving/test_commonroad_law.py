"""Lights, signs and predictions as they are read, and what the planner makes of the law."""

import numpy as np
import pytest

import jaxrb as rb
from jaxrb import driving
from jaxrb.driving._closed_loop import lawfulness, metrics
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._planning.curves import LATER
from jaxrb.driving._planning.junctions import Junctions
from jaxrb.driving._planning.mission import mission_of
from jaxrb.driving._planning.prediction import Predictor
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import GoalRegion, Moment
from jaxrb.driving._scenes.signals import Sign, Signal, TrafficLight
from tests.driving import commonroad_text as xml
from tests.driving.commonroad_text import fields, lanelet, light, read, tag, xy
from tests.driving.scenes import STEP, box, car, crossroads, lane, road, scene, straight

GREEN, RED = Signal("green"), Signal("red", 0)


def test_a_lights_colours_are_those_of_commonroad_io():
    theirs = pytest.importorskip("commonroad.scenario.traffic_light")
    phases = ("green", 7), ("yellow", 3), ("red", 9), ("redYellow", 2), ("inactive", 4)
    elements = [theirs.TrafficLightCycleElement(theirs.TrafficLightState(c), n) for c, n in phases]
    cycle, found = theirs.TrafficLightCycle(elements, 11), read(light(*phases, offset=11))
    names = {"yellow": "amber", "redYellow": "red", "inactive": "off"}
    for step in range(60):
        colour = cycle.get_state_at_time_step(step).value
        assert found.signals(step)[7].colour == names.get(colour, colour)
    assert read(light(active="false")).signals(0)[7].colour == "off"


def test_a_driver_does_not_know_a_lights_cycle():
    cycle = TrafficLight(("green", "amber", "red"), (10, 4, 6))
    assert cycle.signal(2, 1, False) == GREEN and cycle.signal(2, 1, True) == ("green", 12, 18)
    assert cycle.signal(10, 1, False) == ("amber", 4, np.inf)
    assert cycle.signal(19, 1, False) == RED and cycle.signal(19, 1, True) == ("red", 0, 1)


def test_an_arrow_overrules_the_full_light_and_both_the_sign():
    ends = fields(point=[xy(97 - 2j), xy(97 + 2j)])
    line = tag("stopLine", ends, tag("trafficLightRef", ref=8), tag("trafficSignRef", ref=9))
    links = [tag("successor", ref=n) for n in (2, 3)]
    turns = tag("incomingLanelet", ref=1), tag("successorsLeft", ref=3)
    found = read(
        lanelet(2, 100, 200),
        lanelet(3, 100, 150 + 20j),
        light(("green", 5), ("inactive", 5)),
        light(("red", 5), ("inactive", 5), key=8, direction="left"),
        tag("trafficSign", fields(trafficSignElement=fields(trafficSignID=206)), id=9),
        tag("intersection", tag("incoming", *turns, id=11), id=10),
        road=lanelet(1, 0, 100, *links, line, tag("trafficLightRef", ref=7)),
    )
    ahead, left = (Junctions(found.lanes).way(1, onto) for onto in (2, 3))
    assert [x.signal(found.signals(0)).colour for x in (ahead, left)] == ["green", "red"]
    assert ahead.signal(found.signals(5)) is None and ahead.sign == Sign.STOP
    assert ahead.stop_line == pytest.approx(-3) and found.unmodelled == ()


def test_late_obstacles_long_gaps_and_occupancies_are_there_when_the_file_says():
    sets = {1: xml.rectangle(8, center=xy(80)), (2, 4): xml.rectangle(12, center=xy(85))}
    traffic = read(
        xml.dynamic(*xml.cruising([3, 4, 30, 31])),
        xml.dynamic(*xml.cruising([0]), more=xml.occupancies(sets), key=6),
    ).traffic
    assert [k for k in range(40) if 5 in traffic.at(k).id] == [3, 4, 30, 31]
    lengths = [traffic.occupied(k).length.round(6).tolist() for k in range(6)]
    assert lengths == [[4], [8], [12], [12], [12], []]


def test_a_planning_problem_is_chosen_by_its_id(tmp_path):
    pytest.importorskip("commonroad")
    (path := tmp_path / "two.xml").write_text(xml.document(xml.problem(key=98, position=30)))
    chosen = driving.read_scene(path, 99)
    assert (driving.read_scene(path).start.position, chosen.start.position) == (30, 10)
    assert chosen.source.planning_problem_id == 99 and chosen.unmodelled[0].endswith("98.")
    with pytest.raises(rb.InputError, match="no planning problem 5, only 98, 99"):
        driving.read_scene(path, 5)


@pytest.mark.parametrize(
    ("lanes", "signals", "expected"),
    [
        (crossroads(), {}, (True, False)),
        (crossroads(Sign.PRIORITY), {}, (False, True)),
        (crossroads(theirs=Sign.YIELD), {}, (False, True)),
        (crossroads(Sign.STOP, Sign.STOP), {}, (True, False)),
        (crossroads(Sign.STOP, lights=True), {0: GREEN, 1: RED}, (False, False)),
    ],
)
def test_who_gives_way_at_a_crossroads(lanes, signals, expected):
    ours, theirs = Junctions(lanes).way(0, 1), Junctions(lanes).way(2, 3)
    assert (ours.gives_way_to(theirs, signals), theirs.gives_way_to(ours, signals)) == expected


def crossing_shares(y, signals, is_ego_coming=False):
    """Of the futures in which a car from the right, at 10 m/s, gets onto the ego's road."""
    junctions = Junctions(crossroads(lights=bool(signals)))
    users = Recording([car(1, 45 + y * 1j, 10, np.pi / 2)]).at(0)
    waiting = [(junctions.way(2, 3), 2.0)] * is_ego_coming
    found = Predictor(junctions, STEP, 400, 0).forecast(users, 0 * LATER, 1, 0j, signals, waiting)
    return (found.futures.y[:, -1, 0] > -3).mean()


def test_sampled_drivers_mostly_keep_the_law_if_they_still_can():
    assert crossing_shares(-36, {0: RED, 1: GREEN}) > 0.9 and crossing_shares(-36, {}) > 0.9
    for arguments in ({0: GREEN, 1: RED},), ({}, True):
        assert 0 < crossing_shares(-39, *arguments) < 0.05
        assert 0.2 < crossing_shares(-21, *arguments) < 0.8
        assert crossing_shares(-11, *arguments) == 1


@pytest.mark.parametrize(("heading", "expected"), [(np.pi / 2, 0.1), (0.0, 0.0)])
def test_only_a_pedestrian_who_faces_the_road_may_step_out(heading, expected):
    users = Recording([car(1, 40 - 2.5j, 0, heading, size=(0.5, 0.5))]).at(0)
    found = Predictor(Junctions(road()), STEP, 100, 0).forecast(users, 10 * LATER, 1, 0j, {}, [])
    assert (found.futures.y[:, -1, 0] > 0).mean() == expected


def breaches(where, places, speed=10.0):
    states = [VehicleState(complex(place), 0.0, speed) for place in places]
    moments, mission = [Moment(where.traffic.at(k)) for k in range(len(states))], mission_of(where)
    found = lawfulness.breaches(mission, metrics.driven(mission, states), moments)
    return {name: values.max() for name, values in found.items() if values.max() > 1e-6}


def test_each_law_as_driven_has_its_closed_form():
    # The front is 2.254 m ahead of the centre, and the side 0.805 m beside it.
    to_line, front = np.arange(0, 40.1, 2), pytest.approx(2.254, abs=0.01)
    for colour in ("red", "amber", "green"):
        lights = dict.fromkeys((0, 1), TrafficLight((colour,), (1,)))
        found = breaches(scene(crossroads(lights=True), 30, lights=lights), to_line)
        assert found == ({} if colour == "green" else {f"{colour}_light": front})
    signed = scene(crossroads(Sign.STOP), 30)
    assert breaches(signed, to_line) == {"stop_sign": front} and not breaches(signed, to_line, 0.0)
    lanes = {0: lane(straight(-60, 99), speed_limit=8, solid=(True, False))}
    lanes[1] = lane(straight(99, -60) + 3.5j)
    found = breaches(scene(lanes, 30), [0, 2 + 1.5j])
    expected = {"overspeed": 2, "solid_line": 0.555, "wrong_way": 0.555}
    assert found == pytest.approx(expected, abs=0.06)
    # At step 20 the ego is well into the crossing, and this car's front 4 m from it.
    near = scene(crossroads(), 30, car(1, 45 - 48.75j, 10, np.pi / 2))
    assert breaches(near, to_line + 3) == {"right_of_way": pytest.approx(0.6, abs=0.06)}


def test_a_route_changes_lanes_where_the_line_is_broken():
    lanes = {
        2 * part + side: lane(
            straight(*ends) + 3.5j * side,
            successors=(side + 2,) * (not part),
            neighbours=(2 * part + 1 - side,),
            solid=(not part and not side, False),
        )
        for part, ends in enumerate([(-60, 60), (60, 200)])
        for side in (0, 1)
    }
    path = mission_of(scene(lanes, GoalRegion((0, 99), box(180 + 3.5j)))).path
    assert abs(path.project(50, 0, path.end)[1]) < 0.2


def test_a_driver_who_is_braking_already_responds_at_once():
    traffic = Recording([car(1, -20, lambda t: 12 - 3 * t), car(2, -40, 12)])
    predictor = Predictor(Junctions(road()), STEP, 20, 0)
    for step in range(3):
        found = predictor.forecast(traffic.at(step), 10 * LATER, 2, 0j, {}, [])
    delays = dict(zip(found.users.id, found.futures.delay.T, strict=True))
    assert delays[1].max() == 0 and delays[2].min() > 0.3
