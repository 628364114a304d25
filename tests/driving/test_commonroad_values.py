"""What is read from a CommonRoad file, against arithmetic, shapely and commonroad-io."""

import numpy as np
import pytest
import shapely

import jaxrb as rb
from jaxrb import driving
from jaxrb.driving._closed_loop import metrics
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning.curves import LATER
from jaxrb.driving._planning.junctions import Junctions
from jaxrb.driving._planning.mission import mission_of
from jaxrb.driving._planning.prediction import Predictor
from jaxrb.driving._scenes import covering
from jaxrb.driving._scenes.scene import Moment
from jaxrb.driving._scenes.shapes import as_pairs
from tests.driving.commonroad_text import (
    building,
    circle,
    cruising,
    document,
    dynamic,
    fields,
    lanelet,
    polygon,
    problem,
    read,
    rectangle,
    semi_trailer,
    state,
    static,
    tag,
    truck,
    xy,
)


def region(corners):
    return shapely.make_valid(shapely.Polygon(as_pairs(np.array(corners))))


def occupied(scene, step=0):
    users = scene.traffic.at(step)
    corners = vehicle.corners(users.position, users.heading, users.length, users.width)
    return shapely.union_all(list(map(region, corners)))


def assert_same(found, expected):
    assert found.symmetric_difference(expected).area < 1e-6 < expected.area


def grouped(name, *shapes):
    return tag(name, fields(shape=list(shapes)))


PAIR = shapely.box(28, -1, 32, 1) | shapely.box(38, -1, 42, 1)
TWO = rectangle(center=xy(30)), rectangle(center=xy(40))


@pytest.mark.parametrize(
    ("obstacle", "expected"),
    [
        (building(polygon([34 - 1j, 34 + 1j, 36 + 1j, 36 - 1j])), shapely.box(34, -1, 36, 1)),
        (static(rectangle(6, 2, orientation=np.pi / 2, center=xy(35))), shapely.box(34, -3, 36, 3)),
        (static(rectangle(center=xy(3)), 30, np.pi / 2), shapely.box(29, 1, 31, 5)),
        (static(rectangle(originXShift=-1), 30), shapely.box(29, -1, 33, 1)),
        (static(circle(0.5, 2j), 30), shapely.box(29.5, 1.5, 30.5, 2.5)),
        (static(truck(), 30, np.pi), shapely.box(25, -1.25, 31, 1.25)),
        (static("".join(TWO)), PAIR),
        (static(grouped("shapeGroup", TWO[0], grouped("shapeGroup", TWO[1]))), PAIR),
        (building(grouped("absoluteShapeGroup", *TWO)), PAIR),
        (static(rectangle(), rectangle(2, 1, center=xy(30))), shapely.box(27, -1.5, 33, 1.5)),
        (static(rectangle(), tag("lanelet", ref=1)), shapely.box(-2, -3, 202, 3)),
    ],
    ids=lambda _: "",
)
def test_a_fixed_obstacle_is_where_the_file_puts_it(obstacle, expected):
    scene = read(obstacle)
    assert_same(occupied(scene, 30), expected)
    assert scene.traffic.at(30).is_fixed.all()


ARC = np.exp(1j * np.linspace(-2.2, -0.9, 40))


@pytest.mark.parametrize(
    "corners",
    [
        [20 + 3j, 20 - 5j, 60 - 5j, 60 + 3j, 59 + 3j, 59 - 3j, 21 - 3j, 21 + 3j],
        50 + 41j + np.append(40 * ARC, 39.5 * ARC[::-1]),
        50 + 9 * np.exp(2j * np.pi * np.arange(50) / 50),
        [30 - 2j, 40 + 2j, 40 - 2j, 30 + 2j],
        [30, 35 + 1j, 40 + 2j],
    ],
    ids=["yard", "curved wall", "island", "bow tie", "no area"],
)
def test_any_polygon_is_covered_and_leaves_the_rest_of_the_road_free(corners):
    scene, true = read(building(polygon(corners))), region(corners)
    users, road = scene.traffic.at(0), shapely.box(0, -2, 200, 2)
    assert occupied(scene).buffer(1e-6).covers(true)
    assert true.buffer(0.251).covers(occupied(scene) & road) and len(users.id) < 50


def test_a_wall_of_many_rectangles_leaves_a_slot_for_the_car_ahead():
    wall = "".join(rectangle(2, 1, center=xy(x + 2.5j)) for x in range(25, 65, 2))
    scene = read(building(wall, key=4), dynamic(*cruising()))
    predictor, users = Predictor(Junctions(scene.lanes), 0.1, 1, 0), scene.traffic.at(0)
    assert 5 in predictor.forecast(users, 25 + 10 * LATER, 8, 0, {}, []).users.id


def test_too_many_rectangles_are_refused(monkeypatch):
    monkeypatch.setattr(covering, "MAX_RECTANGLES", 3)
    with pytest.raises(rb.InputError, match=r"obstacle 5: .* limit of 3 rectangles"):
        read(building(circle(9, 50)))


def test_an_uncertain_state_gets_the_least_rectangle_around_all_that_it_allows():
    body, places = np.array([3 + 1j, -1 + 1j, -1 - 2j]), np.array([50, 52 + 1j, 51 - 1j])
    first = state(polygon(places), orientation=(0.2, 1.4), time=0, velocity=(8, 10))
    users = read(dynamic(first, shape=polygon(body))).traffic.at(0)
    turned = body[:, None] * np.exp(1j * np.linspace(0.2, 1.4, 2001))
    local = (np.add.outer(places, turned) - users.position) / np.exp(0.8j)
    found = local.real.min(), local.real.max(), local.imag.min(), local.imag.max()
    halves = np.repeat([users.length[0], users.width[0]], 2) * [-0.5, 0.5, -0.5, 0.5]
    assert found == pytest.approx(halves, abs=1e-5)
    assert (users.heading[0], users.speed[0]) == pytest.approx((0.8, 9))


def test_a_trailer_swings_about_its_hitch():
    scene = read(dynamic(*cruising(hitchAngle=np.pi / 2), shape=semi_trailer()))
    expected = shapely.box(50, -1.25, 56, 1.25) | shapely.box(50.3, -11, 52.7, 1)
    assert_same(occupied(scene, 1), expected)


@pytest.mark.filterwarnings("ignore")
def test_a_trailer_is_where_commonroad_io_puts_it(tmp_path):
    pytest.importorskip("commonroad.geometry.obstacle_shapes")
    from commonroad.common.file_reader import CommonRoadFileReader

    states = cruising(orientation=0.7, hitchAngle=-0.4)
    path = tmp_path / "scene.xml"
    path.write_text(document(tag("scenarioTags"), dynamic(*states, shape=semi_trailer(shift=1))))
    (obstacle,) = CommonRoadFileReader(str(path)).open()[0].dynamic_obstacles
    parts = [part.shapely_object for part in obstacle.occupancy_at_time(2).occupancies]
    assert_same(occupied(driving.read_scene(path), 2), shapely.union_all(parts))


def test_the_rectangles_of_one_road_user_are_all_judged():
    scene = read(building(rectangle(center=xy(10 + 5j)) + rectangle(center=xy(15)) + TWO[1]))
    states = [scene.start, scene.start._replace(position=11)]
    moments = [Moment(scene.traffic.at(step)) for step in (0, 1)]
    assert metrics.collision(states, moments, 1) == (1, 5, True, "front")
    outputs = metrics.as_driven(mission_of(scene), states, moments, False, ())
    assert outputs["collision"] == pytest.approx(0.3 + 11 + vehicle.LENGTH / 2 - 13)


def test_a_trailer_does_not_tailgate_its_truck():
    found = driving.recorded_violations(read(dynamic(*cruising(), shape=semi_trailer())))
    assert found["headway"].tolist() == found["forced_braking"].tolist() == [0]


@pytest.mark.parametrize(
    ("values", "heading", "speed"),
    [
        ({"velocity": -6, "velocityY": 8}, np.angle(-6 + 8j), 10),
        ({"velocity": -6, "velocityY": 8, "orientation": np.angle(-6 + 8j)}, np.angle(-6 + 8j), 10),
        ({"velocity": 8, "velocityY": 6, "orientation": np.pi / 2}, np.pi / 2, 8),
        ({"velocity": 10, "slipAngle": np.angle(8 + 6j), "orientation": np.pi / 2}, np.pi / 2, 8),
        ({"velocity": -10, "orientation": np.angle(6 - 8j)}, np.angle(6 - 8j), -10),
        ({"orientation": np.angle(-6 + 8j)}, np.angle(-6 + 8j), 10),
    ],
    ids=["point mass", "map's axes", "car's axes", "slipping", "reversing", "no speed"],
)
def test_each_kind_of_state_gives_the_speed_along_the_heading(values, heading, speed):
    scene = read(dynamic(*(state(90 + k * (-0.6 + 0.8j), time=k, **values) for k in range(3))))
    for users in map(scene.traffic.at, range(3)):
        assert (users.heading[0], users.speed[0]) == pytest.approx((heading, speed))


def test_a_point_mass_that_stops_keeps_its_heading():
    states = [state(50, time=k, velocity=0, velocityY=speed) for k, speed in enumerate([1, 0])]
    assert read(dynamic(*states)).traffic.at(1).heading == pytest.approx([np.pi / 2])


def test_a_record_may_be_late_unordered_repeated_and_gapped():
    first, last = (state(50 + k, time=k, orientation=x) for k, x in ((5, 3.1), (9, -3.1)))
    traffic = read(dynamic(first, last, first)).traffic
    assert [len(traffic.at(step).id) for step in range(4, 11)] == [0, 1, 1, 1, 1, 1, 0]
    users = traffic.at(7)
    assert [users.position[0], np.cos(users.heading[0])] == pytest.approx([57, -1])


def test_format_2018b():
    moving = dynamic(*cruising(), more=fields(role="dynamic")).replace("dynamicO", "o")
    parked = static(rectangle(), 30, key=6).replace("<type>", "<role>static</role><type>")
    road = lanelet(1, 0, 200, speedLimit=7)
    scene = read(moving, parked.replace("staticO", "o"), road=road, commonRoadVersion="2018b")
    users = scene.traffic.at(2)
    assert users.position == pytest.approx([30, 52]) and list(users.is_fixed) == [True, False]
    assert scene.lanes[1].speed_limit == 7 and not scene.unmodelled


@pytest.mark.parametrize(
    ("values", "is_road"),
    [
        *(
            ({"laneletType": ["urban", name]}, False)
            for name in ("sidewalk", "crosswalk", "bicycleLane", "border", "restricted")
        ),
        ({"laneletType": "restricted_area"}, False),
        ({"laneletType": "urban", "userOneWay": ["bus", "taxi"]}, False),
        ({"userBidirectional": "pedestrian"}, False),
        ({"laneletType": "bicycleLane", "userOneWay": "vehicle"}, False),
        ({"laneletType": "bicycleLane", "userOneWay": ["bicycle", "car"]}, True),
        ({"laneletType": "urban", "userOneWay": "vehicle", "userBidirectional": "bicycle"}, True),
        ({"laneletType": "shoulder"}, True),
    ],
)
def test_only_lanelets_for_cars_are_road(values, is_road):
    scene = read(lanelet(2, -4j, 200 - 4j, **values))
    assert scene.is_on_road(np.array([50 - 4j]))[0] == is_road and len(scene.lanes) == 1 + is_road


def test_two_way_lanelets_have_a_route_against_their_direction():
    def scene(users):
        road = lanelet(1, 0, 50, tag("successor", ref=2), **users) + lanelet(2, 50, 100, **users)
        goal = state(circle(3, 20), time=(1, 99))
        return read(road=road, ego=problem(goal, position=90, orientation=np.pi))

    two_way = scene({"userBidirectional": "car"})
    links = {key: lane.successors for key, lane in two_way.lanes.items()}
    assert links == {1: (2,), 2: (), ~2: (~1,), ~1: ()}
    assert np.cos(mission_of(two_way).path.heading) == pytest.approx(-1)
    with pytest.raises(rb.InputError, match="no route"):
        mission_of(scene({"userOneWay": "car"}))


def test_a_predecessor_alone_links_lanelets_that_meet():
    link = tag("predecessor", ref=1)
    assert read(lanelet(2, 200, 250, link), lanelet(3, 90j, 99j, link)).lanes[1].successors == (2,)


@pytest.mark.parametrize(("country", "limit"), [("USA", 7), ("C-USA", 7), ("DEU", 9)])
def test_the_lowest_speed_limit_of_the_country_holds(country, limit):
    signs = [("R2-1", 7), ("274", 9), ("274", 12)]
    elements = [fields(trafficSignID=code, additionalValue=value) for code, value in signs]
    scene = read(
        tag("trafficSign", fields(trafficSignElement=elements), id=7),
        road=lanelet(1, 0, 200, tag("trafficSignRef", ref=7)),
        benchmarkID=f"{country}_A-1_1_T-1",
    )
    assert scene.lanes[1].speed_limit == limit


def test_the_ego_starts_as_the_file_says():
    assert read(ego=problem(yawRate=0.1)).start.curvature == pytest.approx(0.01)
    scene = read(ego=problem(acceleration=-2, time=3))
    assert (scene.start.acceleration, scene.first_step, scene.unmodelled) == (-2, 3, ())
    wild = read(ego=problem(yawRate=3, acceleration=-20, slipAngle=0.2))
    assert (wild.start.curvature, wild.start.acceleration) == pytest.approx((0.1, -9))
    assert "yaw rate 3, acceleration -20" in wild.unmodelled[0] and "0.2 rad" in wild.unmodelled[1]


def test_goals_of_every_kind():
    scene = read(
        ego=problem(
            state(
                circle(2, 50) + rectangle(8, 1, orientation=np.pi / 2, center=xy(70)), time=(1, 9)
            ),
            state(tag("lanelet", laneletRef=1), time=(5, 9), velocity=(0, 3), orientation=(3, 3.5)),
            state(time=(0, 0)),
        )
    )
    shapes, lane = scene.goals
    places = 51.99, 52.01, 70 + 3.9j, 71
    assert [shapes.holds(vehicle.VehicleState(x, 0, 9), 1) for x in places] == [
        True,
        False,
        True,
        False,
    ]
    states = (150, -3, 2), (150, 0, 2), (150, -3, 4), (150 + 3j, -3, 2)
    assert [lane.holds(vehicle.VehicleState(*x), 5) for x in states] == [True, False, False, False]
    assert "left out: goal 3" in scene.unmodelled[0]


def test_the_ego_stops_before_a_pillar_and_its_solution_names_the_scene(tmp_path):
    scene = read(building(circle(1, 35)), benchmarkID="my-own")
    trip = driving.Planner().drive(scene)
    assert trip.succeeded and 20 < trip.states[-1].position.real < 34 - vehicle.LENGTH / 2
    trip.write_solution(tmp_path / "solution.xml")
    assert 'benchmark_id="KS2:JB1:my-own:2020a"' in (tmp_path / "solution.xml").read_text()
