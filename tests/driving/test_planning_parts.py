"""The planner's parts, each against something independent."""

import jax
import numpy as np
import pytest
import shapely
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

from jaxrb.driving import driving_rulebook
from jaxrb.driving._closed_loop import metrics
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.bezier import Spline
from jaxrb.driving._geometry.rectangles import penetration
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._planning import curves
from jaxrb.driving._planning.curves import TIMES
from jaxrb.driving._planning.junctions import Junctions
from jaxrb.driving._planning.mission import mission_of
from jaxrb.driving._planning.prediction import Predictor
from jaxrb.driving._scenes.idm import IDMDriver, IDMTraffic
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import GoalRegion, Moment
from jaxrb.driving._scenes.shapes import as_pairs, headings
from tests.driving.scenes import STEP, box, car, junction, lane, parked, road, scene, straight


@pytest.mark.parametrize("derivative", range(3))
def test_spline_against_scipy(derivative):
    rng = np.random.default_rng(0)
    lengths, points = rng.uniform(0.3, 2, 5), rng.normal(size=8)
    knots = np.cumsum([0, *np.pad(lengths, 3, "edge")]) - 3 * lengths[0]
    at = np.linspace(0, lengths.sum(), 40)
    expected = BSpline(knots, points, 3)(at, derivative)
    np.testing.assert_allclose(Spline(lengths)(points, at, derivative), expected, atol=1e-10)


def test_unequal_rectangles_overlap_where_shapely_says():
    rng = np.random.default_rng(0)
    for _ in range(400):
        (dx, dy), turn, sizes = (
            rng.uniform(-6, 6, 2),
            rng.uniform(-4, 4),
            rng.uniform(0.5, 9, (2, 2)),
        )
        shapes = vehicle.corners(dx + 1j * dy, 0, *sizes[0]), vehicle.corners(0j, turn, *sizes[1])
        touch = shapely.intersects(*(shapely.Polygon(as_pairs(shape)) for shape in shapes))
        assert (penetration(dx, dy, np.cos(turn), np.sin(turn), *sizes) > 0) == touch


def test_the_vehicle_is_a_bicycle_within_its_limits():
    rng = np.random.default_rng(0)
    for _ in range(30):
        speed = rng.uniform(0, 45)
        steering = rng.uniform(-1, 1) * min(0.9, np.arctan(9 * vehicle.WHEELBASE / speed**2))
        before = VehicleState(3 + 4j, rng.uniform(-4, 4), speed, steering)
        after = vehicle.advance(before, speed + rng.normal(0, 2), rng.normal(), STEP)
        rate = (after.steering - steering) / STEP

        def bicycle(t, pose, before=before, after=after, rate=rate):
            speed = before.speed + after.acceleration * t
            turning = np.tan(before.steering + rate * t) / vehicle.WHEELBASE
            return speed * np.array([np.cos(pose[2]), np.sin(pose[2]), turning])

        first = [*as_pairs(before.rear_axle), before.heading]
        last = solve_ivp(bicycle, (0, STEP), first, rtol=1e-9, atol=1e-9).y[:, -1]
        np.testing.assert_allclose([*as_pairs(after.rear_axle), after.heading], last, atol=2e-3)
        assert abs(rate) <= 0.4 + 1e-9 and after.speed >= 0
        assert np.hypot(after.acceleration, speed**2 * before.curvature) <= vehicle.GRIP + 1e-9


def test_a_plan_on_a_bend_starts_at_the_ego_and_moves_as_a_car_does():
    mission = mission_of(scene(junction(25), GoalRegion((0, 50), box(25 + 60j)), position=-20 + 0j))
    state = VehicleState(3.5 + 0.9j, 0.2, 8.0, 0.07)
    place = mission.path.project(state.rear_axle, 0, 200)
    start = curves.frenet_state(mission.path, state, *place, STEP)
    stretch = mission.path.window(curves.visible_stations(start), 0j)
    policy = np.array([1.0, -1, 0, 0.8, 0.4, -0.3, -0.8, -1], np.float32)
    ego = jax.tree.map(np.asarray, jax.jit(curves.motion)(policy, start, stretch))
    facing = ego.cos + 1j * ego.sin
    axle, heading = ego.x + 1j * ego.y - vehicle.CENTRE * facing, np.unwrap(np.angle(facing))
    found = [*as_pairs(axle[0]), heading[0], ego.speed[0], ego.curvature[0]]
    np.testing.assert_allclose(
        found, [*as_pairs(state.rear_axle), 0.2, 8, state.curvature], atol=2e-3
    )

    def middle(values):
        return (values[1:] + values[:-1]) / 2

    moves = np.diff(axle)
    np.testing.assert_allclose(np.abs(moves) / np.diff(TIMES), middle(ego.speed), rtol=0.01)
    np.testing.assert_allclose(np.angle(moves), middle(heading), atol=0.01)
    np.testing.assert_allclose(np.diff(heading) / np.abs(moves), middle(ego.curvature), atol=0.006)


def test_the_roads_edges_are_never_beyond_the_lanes():
    lanes = road(2, 100) | {2: lane(straight(-60, 30.4) - 3.5j)}
    path = mission_of(scene(lanes, 10)).path
    x = path.points.real
    np.testing.assert_allclose(path.left[(x > -50) & (x < 90)], 5.2, atol=0.11)
    assert (path.right[(x > -50) & (x < 24)] < -5.1).all()
    fine = np.arange(30.4, 90, 0.1)
    assert (np.interp(fine, x, path.right) >= -1.75).all()


def test_a_route_changes_lanes_before_the_turn_that_needs_it():
    lanes = junction() | {4: lane(straight(-50, 0) - 3.5j, neighbours=(0,))}
    lanes[5] = lane(straight(-120, -50) - 3.5j, successors=(4,))
    path = mission_of(scene(lanes, GoalRegion((0, 99), box(9 + 40j)), position=-100 - 3.5j)).path
    for place in (-100 - 3.5j, -5 + 0j, 9 + 40j):
        assert abs(path.project(place, 0, path.end)[1]) < 0.3


def test_futures_follow_every_way_through_a_junction():
    users = Recording([car(1, -10, 8), car(2, 5 + 30j, 1.5, -1.0), parked(3, -30)]).at(0)
    forecast = Predictor(Junctions(junction()), STEP, 200, 0).forecast(
        users, np.zeros(16), 4, 0j, {}, []
    )
    slots = {number: slot for slot, number in enumerate(forecast.users.id)}
    ends = forecast.futures.x[:, -1] + 1j * forecast.futures.y[:, -1]
    is_straight = np.abs(ends[:, slots[1]].imag) < 1
    assert 0.35 < is_straight.mean() < 0.65
    assert ends[is_straight, slots[1]].real.mean() == pytest.approx(22, abs=1.5)
    assert np.abs(ends[~is_straight, slots[1]].real - 9).max() < 1.5
    np.testing.assert_allclose(np.angle(ends[:, slots[2]] - 5 - 30j), -1, atol=1e-3)
    np.testing.assert_allclose(ends[:, slots[3]], -30, atol=1e-3)
    assert (np.abs(ends[:, 3]) > 1e3).all()


def test_a_recorded_future_is_interpolated_and_goes_on_after_its_end():
    recording = Recording([car(1, 0, 10, steps=6), car(2, 50, 5, first=10), car(3, 0, 1, steps=2)])
    users, left = recording.ahead(3, np.array([0.1, 3.0]), STEP)
    assert users.id[0].tolist() == [1, 2] and left[0] == pytest.approx(0.4)
    np.testing.assert_allclose(users.position, [[7, np.nan], [36, 58]])


def test_a_driver_brakes_for_the_ego_only_after_its_delay():
    def run(ego_y):
        drivers = IDMTraffic([straight(0, 300)], [IDMDriver(0, 10, 10, 10, delay=0.7)])
        traffic = drivers.unfold(0, STEP)
        return [next(traffic)] + [
            traffic.send(VehicleState(45 + 1j * ego_y, 0, 0)) for _ in range(60)
        ]

    beside, blocked = run(3.5), run(0)
    assert all(m.forced_braking == 0 and m.users.speed[0] == 10 for m in beside + blocked[:4])
    assert blocked[4].forced_braking == pytest.approx((10 - blocked[4].users.speed[0]) / STEP)
    assert blocked[-1].users.speed[0] < 0.3 and 30 < blocked[-1].users.position[0].real < 40


def test_violations_as_driven_have_their_closed_forms():
    mission = mission_of(scene(road(), 1))
    traffic = Recording([car(1, 10.504, 10), car(2, -25.504, 16)])
    states = [VehicleState(0.9j, 0, 10), VehicleState(2 + 0.9j, 0, 10)]
    found = metrics.as_driven(mission, states, [Moment(traffic.at(k)) for k in (0, 1)], True, ())
    expected = {"road": 0.205, "headway": 1 - 6 / 10, "forced_braking": 6**2 / (2 * 18.8)}
    assert found == pytest.approx(dict.fromkeys(driving_rulebook().names, 0) | expected, abs=2e-3)


@pytest.mark.parametrize("speed", [0.0, 0.01])
def test_a_standing_ego_is_not_blamed_when_a_turning_car_sweeps_its_front(speed):
    passing = car(1, 3.7 + 0.9j, 3.6, heading=-0.83, steps=2, size=(5, 2))
    traffic = Recording([passing._replace(heading=np.array([-0.83, -0.3]))])
    moments, states = [Moment(traffic.at(k)) for k in (0, 1)], [VehicleState(0j, 0.0, speed)] * 2
    assert metrics.collision(states[:1], moments[:1], 0) is None
    assert str(metrics.collision(states, moments, 1)).startswith("road user 1 ran into the ego's")


def test_the_path_keeps_the_whole_car_in_a_bend_that_its_nose_would_leave():
    lanes = {n: x for n, x in junction(4.5).items() if n != 1}
    lanes[0] = lane(straight(-50, 0), successors=(2,))
    tight = scene(lanes, GoalRegion((0, 99), box(4.5 + 40j)), position=-30 + 0j)
    surface = shapely.union_all([shapely.Polygon(as_pairs(x.outline)) for x in lanes.values()])

    def fits(axle):
        heading = headings(axle)
        bodies = vehicle.corners(axle + vehicle.CENTRE * np.exp(1j * heading), heading)
        return surface.buffer(0.02).contains(shapely.MultiPoint(as_pairs(bodies[30:80].ravel())))

    assert fits(mission_of(tight).path.points)
    assert not fits(np.concatenate([lanes[n].centre[1:] for n in (0, 2, 3)]))
