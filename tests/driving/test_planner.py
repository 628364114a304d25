import dataclasses
import functools
import runpy

import jax
import numpy as np
import pytest
import shapely

import jaxrb as rb
from jaxrb import driving, plots
from jaxrb._common.progress import compilations
from jaxrb.driving._closed_loop import stepping
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.dilemmas import DILEMMAS
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import GoalRegion
from jaxrb.driving._scenes.shapes import as_pairs
from jaxrb.driving._scenes.signals import Sign, TrafficLight
from tests.driving.scenes import (
    STEP,
    WIDTH,
    box,
    car,
    crossroads,
    junction,
    lane,
    parked,
    road,
    scene,
    straight,
)
from tests.problems import ROOT

pytestmark = pytest.mark.slow
# Each other size, and each other order of the rules, compiles for seconds.
small = functools.partial(driving.Planner, futures=16, road_users=4)
PLANNER = small()


def drive(scene, planner=PLANNER):
    """The goal is reached; and by shapely, on the road and without touching anyone."""
    trip = planner.drive(scene)
    assert trip.outcome == "goal reached" and not trip.emergency_steps, trip
    surface = shapely.union_all(
        [shapely.Polygon(as_pairs(x.outline)) for x in scene.lanes.values()]
    )
    for state, (users, _) in zip(trip.states, trip.moments, strict=True):
        ego = shapely.Polygon(as_pairs(vehicle.corners(state.position, state.heading)))
        others = vehicle.corners(users.position, users.heading, users.length, users.width)
        assert surface.buffer(0.05).contains(ego)
        assert not any(ego.intersects(shapely.Polygon(as_pairs(other))) for other in others)
    return trip


def column(trip, name):
    return np.array([getattr(state, name) for state in trip.states])


def test_an_empty_road_is_driven_straight_and_steadily():
    trip = drive(scene(road(), 20))
    assert np.abs(column(trip, "speed") - 10).max() < 0.2
    assert np.abs(column(trip, "position").imag).max() < 0.05
    assert max(trip.violations.values()) < 0.1 and trip.distance == pytest.approx(40, abs=0.5)


def test_two_lane_changes_into_a_small_timed_goal():
    goal = GoalRegion((38, 42), box(95 + 7j, 3, 1.6), speed=(11, 15), heading=(-0.1, 0.1))
    trip = drive(scene(road(3), goal, car(1, -4 + 3.5j, 9), car(2, 40 + 7j, 13)))
    end = trip.states[-1]
    assert abs(end.position - 95 - 7j) < 1.8 and 11 <= end.speed <= 15 and len(trip.plans) >= 38


def test_a_turn_is_taken_slowly_and_after_oncoming_traffic():
    oncoming = car(1, 50 + 3.5j, 10, heading=np.pi)
    trip = drive(
        scene(junction(), GoalRegion((0, 90), box(9 + 35j, 3, 10)), oncoming, position=-35 + 0j)
    )
    assert trip.states[-1].heading == pytest.approx(np.pi / 2, abs=0.1)
    assert (column(trip, "speed") ** 2 * np.abs(column(trip, "curvature"))).max() < 5


def test_stop_and_go():
    leader = car(1, 25, lambda t: np.interp(t, [0, 2, 5, 12, 18], [10, 10, 0, 0, 10]))
    trip = drive(scene(road(), 100, leader))
    speed = column(trip, "speed")
    assert speed[40:60].min() < 0.3 and speed[-1] > 7 and speed.min() >= 0


def test_starting_from_a_standstill_behind_a_parked_car():
    drive(scene(road(2), GoalRegion((0, 70), box(55)), parked(1, 16), speed=0.0))


def test_a_queue_is_not_passed_on_the_oncoming_lane_but_a_parked_car_is():
    lanes = {0: lane(straight(-60, 300)), 1: lane(straight(300, -60) + 1j * WIDTH)}
    waiting, passing = (drive(scene(lanes, 50, x)) for x in (car(1, 45, 0), parked(1, 45)))
    assert column(waiting, "position").imag.max() < 1.1 and waiting.distance < 41
    assert passing.distance > 70 and abs(passing.states[-1].position.imag) < 0.8


@pytest.mark.parametrize("seed", range(3))
def test_it_waits_with_straight_wheels_and_room_to_steer_until_it_can_pass(seed):
    lanes = {0: lane(straight(-60, 300)), 1: lane(straight(300, -60) + 1j * WIDTH)}
    stream = [car(i, 20 * i + 3.5j, 10, heading=np.pi) for i in range(2, 8)]
    blocked = scene(lanes, GoalRegion((0, 150), box(70)), parked(1, 35), *stream)
    trip = drive(blocked, small(seed=seed))
    is_waiting = column(trip, "speed") < 1
    assert is_waiting.any() and np.abs(column(trip, "steering")[is_waiting]).max() < 0.15


def test_a_goal_at_a_standstill():
    trip = drive(scene(road(), GoalRegion((55, 60), box(40, 2.5, 2), speed=(0, 0.5))))
    assert abs(trip.states[-1].position - 40) < 1.3


def test_far_from_the_origin():
    far = 690_000 + 5_330_000j
    lanes = {0: lane(far + 1j * straight(-60, 200))}
    leader = car(1, far + 30j, 5, heading=np.pi / 2)
    drive(
        scene(
            lanes,
            GoalRegion((0, 60), box(far + 50j, 3, 6)),
            leader,
            position=far,
            heading=np.pi / 2,
        )
    )


def test_more_road_users_than_slots_and_no_compiling():
    drive(scene(road(), 2))
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
    )
    count = compilations.count
    rows = [parked(i, 3 * i + side * 3.2j, (1, 1)) for i in range(-5, 40) for side in (1, -1)]
    rows = [track._replace(id=number) for number, track in enumerate(rows)]
    trip = drive(scene(road(), 45, *rows, car(500, 60, 0), car(501, 150, 3, first=10, steps=9)))
    assert 45 < trip.distance < 56 and trip.violations["collision"] < 0.1
    assert compilations.count == count and not compiled


def test_the_planner_sees_no_future_unless_it_is_given_one():
    def trips(planner):
        braking = car(1, 20, lambda t: np.interp(t, [2, 3.5], [10, 0]))
        return [planner.drive(scene(road(), 20, x)) for x in (car(1, 20, 10), braking)]

    steady, braking = trips(PLANNER)
    assert steady.states[:12] == braking.states[:12] and steady.states[13] != braking.states[13]
    steady, braking = trips(driving.Planner(known_future=True, road_users=1))
    assert braking.states[8].speed < steady.states[8].speed - 0.5 and braking.succeeded


def test_without_a_feasible_plan_it_brakes_and_says_so():
    overturned = scene(road(9), 4, speed=3.0)
    start = overturned.start._replace(steering=1.06)
    trip = PLANNER.drive(dataclasses.replace(overturned, start=start))
    assert trip.emergency_steps[0] == 0 and trip.plans[0].policy is None
    assert trip.states[1].acceleration < -5 and "No feasible plan" in repr(trip)


@pytest.mark.parametrize(
    ("other", "text"),
    [
        (parked(7, 9), "the ego ran into road user 7 with its front"),
        (car(7, -12, 45), "road user 7 ran into the ego's rear"),
        (car(7, 1, 20), "at step 0"),
    ],
)
def test_a_collision_is_reported_with_who_ran_into_whom(other, text):
    trip = PLANNER.drive(scene(road(), 20, other, speed=20.0))
    assert trip.outcome == "collision" and not trip.succeeded and text in repr(trip)
    assert trip.violations["collision"] > 0.3 and trip.to_dict()["collision"]["other"] == 7
    plots.trip_step(trip, len(trip.plans))


def test_a_goal_out_of_reach_is_missed():
    trip = PLANNER.drive(scene(road(), GoalRegion((5, 10), box(100))))
    assert trip.outcome == "goal missed" and trip.violations["goal"] > 60
    assert all("goal" in plan.giving_way for plan in trip.plans)


def test_leaving_the_road_ends_the_drive():
    trip = PLANNER.drive(scene(road(), 20, speed=30.0, heading=0.3))
    assert trip.outcome == "left the road" and trip.violations["road"] > 0.2


SPEED_UNIT = np.ones(1)
OWN_RULES = {
    "speed": lambda ego, others: (ego.speed * SPEED_UNIT).max(),
    "crowding": lambda ego, others: (1.5 + others.overlap()).max(),
}


def goal_first(rules, speed, crowding):
    own = rb.Rule("speed", threshold=speed), rb.Rule("crowding", threshold=crowding)
    lower = (rules[name] for name in ("goal", "headway", "forced_braking", "comfort"))
    return rb.Rulebook([rules["collision"], rules["road"], *own, *lower])


def test_the_order_of_the_rules_decides(tmp_path):
    rules = driving.driving_rulebook().with_rule("headway", threshold=0.1)
    goal_first(rules, speed=99, crowding=99).to_file(tmp_path / "hasty.toml")
    close = scene(road(), GoalRegion((30, 30), box(73, 4)), car(1, 22, 10))
    assert PLANNER.drive(close).succeeded
    assert small(rules).drive(close).outcome == "goal missed"
    hasty = small(rb.Rulebook.from_file(tmp_path / "hasty.toml"), rules=OWN_RULES).drive(close)
    assert hasty.succeeded and hasty.violations["headway"] > 0.3


def test_rules_of_ones_own():
    rulebook = goal_first(driving.driving_rulebook(), speed=12, crowding=0)
    fast = scene(road(2), 35, parked(1, 45 - 2.4j), cruise_speed=20.0)
    usual, careful = drive(fast), drive(fast, small(rulebook, rules=OWN_RULES))
    assert column(usual, "speed").max() > 15 and column(careful, "speed").max() < 12.05
    assert careful.violations["speed"] == pytest.approx(column(careful, "speed").max())
    assert careful.violations["crowding"] < 0.15 and careful.distance > 60


def test_a_rule_of_ones_own_is_read_again_for_each_drive(monkeypatch):
    planner = small(goal_first(driving.driving_rulebook(), speed=99, crowding=99), rules=OWN_RULES)
    before = planner.drive(scene(road(), 1)).plans[0].risks[2]
    monkeypatch.setitem(globals(), "SPEED_UNIT", np.full(1, 3.6))
    assert planner.drive(scene(road(), 1)).plans[0].risks[2] == pytest.approx(3.6 * before)


def test_the_default_planner_merges_in_the_builtin_scene():
    assert drive(driving.builtin_scene(1), driving.Planner()).violations["forced_braking"] < 3.5


def test_a_seed_gives_one_drive():
    def states(planner):
        short = dataclasses.replace(driving.builtin_scene(1), goals=(GoalRegion((8, 8)),))
        return planner.drive(short).states

    PLANNER.drive(scene(road(), 1))
    assert states(PLANNER) == states(small()) != states(small(seed=1))


@pytest.fixture(scope="module")
def cut_off():
    """At 20 m/s, 14 m behind a wall across the road. Braking takes 22 m."""
    # At this size XLA makes one kernel of the simulator's loop, and trips on its barriers.
    smallest = driving.Planner(futures=1, road_users=1)
    return smallest.drive(scene(road(), 3, parked(1, 18, (3, 40)), speed=20.0))


def test_a_steps_problem_gives_the_plans_risks(cut_off):
    plan, problem = cut_off.plans[1], cut_off.problem(1)
    assert problem.feasible([plan.policy]).all() and (problem.initial == plan.policy).all()
    np.testing.assert_allclose(problem.risks([plan.policy])[0], plan.risks, rtol=1e-4, atol=1e-4)


def test_it_is_proved_that_no_plan_could_have_satisfied_a_rule(cut_off):
    problem = cut_off.problem(0, "collision")
    result = rb.solve(problem, seconds=40, callback=lambda r: r.lower_bounds[0] > 0)
    assert result.evidence == ("proved",) and result.lower_bounds[0] > 0
    policies = problem.space.sample(20_000, np.random.default_rng(0))
    policies[:, 3:] /= 10
    sampled = (
        problem.risks(policies[problem.feasible(policies)]).min()
        - problem.rulebook["collision"].threshold
    )
    assert result.lower_bounds[0] <= min(sampled, result.excess[0])


def test_enclosures_of_every_rule_hold_on_a_bend():
    trip = PLANNER.drive(
        scene(
            junction(),
            GoalRegion((0, 2), box(9 + 35j, 3, 10)),
            car(1, 2, 4),
            car(2, -20, 12),
            position=-10 + 0j,
            speed=7.0,
        )
    )
    problem, rng = trip.problem(1), np.random.default_rng(0)
    centres = problem.initial + rng.normal(0, 0.5, (12, 8))
    radii = np.geomspace(1e-4, 0.3, 12)[:, None]
    low, high = rb.enclose(problem, centres - radii, centres + radii)
    for _ in range(30):
        risks = problem.risks(centres + radii * rng.uniform(-0.99, 0.99, centres.shape))
        assert (low <= risks).all() and (risks <= high).all()
    assert (high - low)[0].max() < 0.5


def test_the_picture_shows_the_cars_and_the_rule_that_gives_way(cut_off):
    ax = plots.trip_step(cut_off, 1)
    assert any(
        t.get_text().startswith("collision") and "giving way" in t.get_text() for t in ax.texts
    )
    (ego,) = (c for c in ax.collections if c.get_gid() == "ego")
    seen = (ego.get_transform() - ax.transData).transform(ego.get_paths()[0].vertices[:4])
    np.testing.assert_allclose(seen.mean(axis=0), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: driving.Planner(rb.Rulebook([rb.Rule("headwy")])), "did you mean 'headway'"),
        (lambda: driving.Planner("rules.toml"), "Rulebook.from_file"),
        (lambda: driving.Planner(rules={"mine": abs}), "does not rank 'mine'"),
        (lambda: driving.Planner(rules={"mine": 3}), "dictionary of functions"),
        (lambda: driving.Planner(futures=0), "futures must be at least 1"),
        (lambda: driving.Planner(futures=10_000, road_users=1000), "10,000 futures of 1,000"),
        (lambda: PLANNER.drive("scene.xml"), "read_scene"),
        (lambda: driving.Planner(known_future=True).drive(driving.builtin_scene()), "react"),
        (lambda: PLANNER.drive(scene(road(), GoalRegion((0, 9), box(-40)))), "no route"),
        (lambda: PLANNER.drive(scene(road(), GoalRegion((0, 9), box(50 + 30j)))), "no route"),
        (lambda: PLANNER.drive(scene(road(), 9, heading=np.pi)), "no route"),
        (lambda: PLANNER.drive(scene(road(), 2)).problem(2), "step must be at most 1"),
        (lambda: PLANNER.drive(scene(road(), 2)).write_solution("x.xml"), "only a CommonRoad"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(rb.InputError, match=message):
        call()


def is_smooth(trip):
    """By nuPlan's limits, from the positions and speeds alone."""
    speed = column(trip, "speed")
    along = np.diff(speed) / STEP
    across = np.diff(np.unwrap(column(trip, "heading"))) / STEP * speed[1:]
    jerk = np.diff(along, prepend=0) / STEP
    return max(*(along / -4.05), *(along / 2.4), *abs(across / 4.89), *abs(jerk / 4.13)) <= 1


def fronts(trip):
    return column(trip, "position").real + vehicle.LENGTH / 2


def test_it_stops_smoothly_at_red_and_goes_on_at_green():
    lights = dict.fromkeys((0, 1), TrafficLight(("red", "green"), (40, 99)))
    trip = drive(scene(crossroads(lights=True), GoalRegion((0, 80), box(55)), lights=lights))
    assert 37 < fronts(trip)[40] < 40 and column(trip, "speed")[40] < 0.05
    assert is_smooth(trip) and trip.violations["smoothness"] < 1 and not trip.broken_laws
    (line,) = (x for x in plots.trip_step(trip, 3).collections if x.get_gid() == "stop lines")
    np.testing.assert_allclose(line.get_segments()[0][:, 0], 40, atol=0.05)


def test_it_stands_at_a_stop_sign_and_lets_the_car_with_priority_pass():
    crossing = car(1, 45 - 90j, 10, np.pi / 2)
    trip = drive(scene(crossroads(Sign.STOP), GoalRegion((0, 90), box(55)), crossing))
    assert column(trip, "speed")[(fronts(trip) > 37) & (fronts(trip) < 40)].min() < 0.05
    assert fronts(trip)[45] < 43 and is_smooth(trip) and not trip.broken_laws


def test_with_priority_it_goes_first_and_without_it_second():
    def at_step_24(sign):
        slowing = car(1, 45 - 45j, lambda t: np.interp(t, [2, 7], [8, 0]), np.pi / 2)
        return fronts(drive(scene(crossroads(sign), 24, slowing)))[24]

    assert at_step_24(Sign.PRIORITY) > 47 > 44 > at_step_24(Sign.YIELD)


def test_a_lower_limit_is_met_at_its_sign_even_if_the_goal_is_missed():
    lanes = {0: lane(straight(-60, 40), successors=(1,)), 1: lane(straight(40, 200), speed_limit=3)}
    trip = PLANNER.drive(scene(lanes, GoalRegion((0, 35), box(75))))
    assert trip.outcome == "goal missed" and column(trip, "speed")[fronts(trip) > 40].max() < 3.4
    assert is_smooth(trip) and any(x.gave_way_to["goal"] == "overspeed" for x in trip.plans)


def test_a_start_above_the_limit_is_mended_smoothly_and_named():
    trip = drive(scene({0: lane(straight(-60, 200), speed_limit=8)}, 18, speed=14.0))
    assert trip.states[-1].speed < 8.4 and is_smooth(trip) and "too late to keep it" in repr(trip)
    assert [(x.rule, x.violation, x.cause) for x in trip.broken_laws] == [("overspeed", 6, "start")]


def test_a_solid_line_is_crossed_to_avoid_a_collision_but_not_for_the_goal():
    lanes = road(2)
    lanes[0] = dataclasses.replace(lanes[0], solid=(True, False))
    goal = GoalRegion((0, 25), box(110 + 2j, 10, 8))
    far, near = (PLANNER.drive(scene(lanes, goal, parked(1, x), speed=26.0)) for x in (80, 38))
    assert column(far, "position").imag.max() < 1.05 and not far.collision and not far.broken_laws
    assert {(x.rule, x.cause) for x in near.broken_laws} == {("solid_line", "collision")}
    assert not near.collision and "it gave way to collision" in repr(near)


def test_it_stays_on_the_road_when_only_the_verge_is_free():
    trip = PLANNER.drive(scene(road(), 20, car(1, 70, 15, heading=np.pi)))
    assert trip.outcome == "collision" and trip.violations["road"] < 0.1


def test_a_set_based_prediction_is_kept_out_of():
    grown = [car(1, 45 - k / 2, 0, first=k, steps=1, size=(4 + k, 3.5)) for k in range(21)]
    where = dataclasses.replace(scene(road(), 20), traffic=Recording(grown, foretold=[1]))
    assert fronts(drive(where))[-1] < 23


@pytest.mark.parametrize("name", DILEMMAS)
def test_no_dilemma_ends_in_a_collision_or_at_a_red_light(name):
    trip = PLANNER.drive(driving.builtin_scene(3, name))
    assert trip.outcome.startswith("goal") and not trip.violations["red_light"]
    assert any(plan.giving_way for plan in trip.plans)


OBSERVATION = {"ego": [0, 0, 0, 10, 0, 0], "lanes": [[[-50, 0], [5000, 0]]], "period": STEP}


def stepped(steps, observe, **fixed):
    PLANNER.reset()
    states = [VehicleState(0j, 0.0, 10.0)]
    for step in range(steps):
        position, *rest = states[-1]
        now = {"ego": [position.real, position.imag, *rest], **observe(step * STEP)}
        plan = PLANNER.step(OBSERVATION | fixed | now)
        speed = states[-1].speed + plan.acceleration * STEP
        states.append(vehicle.advance(states[-1], speed, plan.steering, STEP))
    return states


def test_step_drives_as_drive_does():
    states = stepped(8, lambda t: {"others": [[1, 25 + 5 * t, 0, 0, 5, 4.5, 1.8]]})
    driven = PLANNER.drive(scene(road(), 8, car(1, 25, 5))).states
    assert states[-1].speed < 9 and states[-1].speed == pytest.approx(driven[-1].speed, abs=0.3)


def test_step_waits_at_red_and_changes_lanes_for_its_goal(monkeypatch):
    lanes = [[[-50, y], [300, y]] for y in (0, 3.5)]

    def lights(t):
        return {"lights": [[35, y, 0 if t < 7 else np.inf] for y in (0, 3.5)]}

    states = stepped(55, lights, lanes=lanes, goal=[90, 3.5])
    assert 30 < states[35].position.real < 32.75 < states[-1].position.real
    assert abs(states[-1].position.imag - 3.5) < 0.6
    monkeypatch.setattr(stepping, "RENEWAL", 15)
    speeds = [x.speed for x in stepped(20, lambda t: {}, cruise_speed=20, speed_limit=12)]
    assert 11.7 < speeds[-1] <= max(speeds) < 12.4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ego": [0, 0, 0, 10]}, "ego needs 6 numbers"),
        ({"ego": [0, 0, 0, -3, 0, 0]}, "speed must lie in"),
        ({"ego": [0, 9, 0, 3, 0, 0]}, "no route"),
        ({"other": []}, "did you mean 'others'"),
        ({"others": [[1, np.nan, 0, 0, 5, 4, 2]]}, "others must be finite"),
        ({"others": [[1, 9, 0, 0, 5, 0, 2]]}, "positive sizes"),
        ({"lanes": [[[0, 0]]]}, "two or more points"),
        ({"lanes": [[0, 0], [9, 0]]}, r"lanes\[0\] needs 2 numbers"),
        ({"period": 0}, "period must be positive"),
    ],
)
def test_a_bad_observation(change, message):
    with pytest.raises(rb.InputError, match=message):
        PLANNER.step(OBSERVATION | change)


def test_it_drives_in_highway_env():
    pytest.importorskip("highway_env")
    example = runpy.run_path(str(ROOT / "sims" / "examples" / "highway_planner.py"))
    found = example["episode"](PLANNER, 0, 4)
    assert not found["crashed"] and found["on the road"] and found["mean speed"] > 15
