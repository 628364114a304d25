"""All that a CommonRoad file may hold is modelled, named or refused."""

import pickle
from pathlib import Path
from xml.etree import ElementTree

import pytest

import jaxrb as rb
from jaxrb.driving._scenes.commonroad import lanelets, schema
from tests.driving.commonroad_text import (
    building,
    circle,
    cruising,
    document,
    dynamic,
    fields,
    lanelet,
    light,
    occupancies,
    polygon,
    problem,
    read,
    read_text,
    rectangle,
    semi_trailer,
    state,
    static,
    tag,
    xy,
)

XS = "{http://www.w3.org/2001/XMLSchema}"


@pytest.fixture(scope="module")
def definitions():
    """Those of the installed commonroad-io."""
    folder = Path(pytest.importorskip("commonroad").__file__).parent
    found = [ElementTree.parse(x).getroot() for x in folder.rglob("*.xsd")]
    return [xsd for xsd in found if xsd.find(f"{XS}element[@name='commonRoad']") is not None]


def declared(node):
    for inner in node:
        if inner.tag in (f"{XS}element", f"{XS}attribute"):
            yield "@" * (inner.tag == f"{XS}attribute") + inner.get("name"), inner
        else:
            yield from declared(inner)


def unclassed(xsd, table):
    types, seen = {x.get("name"): x for x in xsd.findall(f"{XS}complexType")}, set()

    def walk(node, content, path):
        node = types.get(node.get("type"), node)
        if (node, id(content)) not in seen:
            seen.add((node, id(content)))
            for name, inner in declared(node):
                if name not in content:
                    yield f"{path}/{name}"
                elif isinstance(content[name], dict):
                    yield from walk(inner, content[name], f"{path}/{name}")

    return list(walk(xsd.find(f"{XS}element"), table, ""))


def test_every_element_and_attribute_of_the_format_is_classed(definitions):
    assert definitions
    assert [path for xsd in definitions for path in unclassed(xsd, schema.COMMONROAD)] == []
    lacking = schema.COMMONROAD | {"lanelet": schema.COMMONROAD["lanelet"] | {"successor": {}}}
    assert {x for xsd in definitions for x in unclassed(xsd, lacking)} == {
        "/lanelet/successor/@ref"
    }


def test_every_lanelet_type_and_user_of_the_format_is_classed(definitions):
    def choices(name):
        path = f"{XS}simpleType[@name='{name}']//{XS}enumeration"
        return {x.get("value") for xsd in definitions for x in xsd.findall(path)}

    assert choices("vehicleType") == lanelets.CARS | lanelets.OTHER_USERS
    named = choices("laneletType") - lanelets.ROADS - lanelets.NOT_FOR_CARS
    assert named == {"busLane", "busStop", "parking", "shoulder"}


def leaves(element, content):
    """Each modelled value, as its element and its attribute or None."""
    yield from ((element, name) for name in element.attrib if content[f"@{name}"] == {})
    if element.text:
        yield element, None
    for inner in element:
        if isinstance(content[inner.tag], dict):
            yield from leaves(inner, content[inner.tag])


def put(element, attribute, value):
    if attribute:
        element.set(attribute, value)
    else:
        element.text = value


def test_values_that_are_classed_as_modelled_change_the_scene():
    def outcome():
        try:
            scene = read_text(ElementTree.tostring(root, "unicode"))
        except rb.InputError as error:
            return str(error)
        parts = scene.lanes, scene.start, scene.goals, scene.traffic, scene.source, scene.lights
        return pickle.dumps((scene.step, *parts, scene.unmodelled))

    shapes = rectangle(orientation=0.1, center=xy(1), originXShift=1) + circle(1)
    sign = fields(trafficSignElement=fields(trafficSignID=274, additionalValue=9))
    links = tag("successor", ref=1), tag("adjacentLeft", ref=1, drivingDir="same")
    lit = tag("trafficLightRef", ref=10)
    goal = state(rectangle(), time=(1, 9), velocity=(1, 5), orientation=(0, 1))
    text = document(
        lanelet(2, -50, 0, *links, tag("trafficSignRef", ref=7), userOneWay="car"),
        lanelet(3, 200, 250, tag("predecessor", ref=1), speedLimit=5, laneletType="urban"),
        tag("trafficSign", sign, id=7),
        lanelet(4, 50j, 50 + 50j, tag("stopLine", fields(point=xy(48 + 50j)), lit)),
        light(("red", 3), key=10, offset=1, direction="left", active="true"),
        dynamic(*cruising([0]), more=occupancies({1: rectangle()}), key=11),
        static(shapes, 30 + 20j),
        building(polygon([20j, 3 + 21j, 1 + 25j]), key=6),
        dynamic(*cruising([0], slipAngle=0.1, hitchAngle=0.1), shape=semi_trailer(), key=8),
        dynamic(state(50, time=0, velocity=1, velocityY=1), key=9),
        ego=problem(goal, yawRate=0.1, acceleration=1, slipAngle=0.1),
    )
    root = ElementTree.fromstring(text)
    original, ignored = outcome(), []
    assert isinstance(original, bytes) and original == outcome()
    for element, attribute in list(leaves(root, schema.COMMONROAD)):
        before = element.get(attribute) if attribute else element.text
        put(element, attribute, "17")
        if outcome() == original:
            ignored.append((element.tag, attribute))
        put(element, attribute, before)
    assert ignored == []


def with_bound(extra):
    return lanelet(2, 4j, 200 + 4j).replace("</leftBound>", f"{extra}</leftBound>")


def sign(code, *values):
    element = fields(trafficSignID=code, additionalValue=list(values))
    return tag("trafficSign", fields(trafficSignElement=element), id=7)


@pytest.mark.parametrize(
    ("part", "sentence"),
    [
        (light(), "belong to no lanelet are ignored: 7."),
        (light(position=fields(point=xy(199 - 3j))), "counts for the nearest road: light 7."),
        (tag("intersection", tag("crossing"), id=7), "no right of way on crossings"),
        (tag("phantomObstacle", tag("occupancySet"), id=7), "Phantom"),
        (sign("250"), "not modelled: 250."),
        (sign("274"), "not modelled: 274."),
        (fields(location=fields(environment=fields(underground="ice"))), "road's surface"),
        (lanelet(2, 4j, 9 + 4j, laneletType="busLane"), "ordinary road: busLane."),
        (lanelet(2, 4j, 9 + 4j, tag("successor", ref=77)), "not in it: 77."),
        (lanelet(2, 4j, 9 + 4j, tag("successor", ref=1)), "straight line: lanelet 2 to 1."),
        (with_bound(fields(lineMarking="solid_dashed")), "from both sides: solid_dashed."),
        (lanelet(2, 4j, 9 + 4j).replace("</y>", "</y><z>5</z>"), "Heights"),
        (dynamic(*cruising(), more=tag("signalSeries")), "Indicators"),
        (dynamic(*cruising(), kind="bicycle"), "as a car does: bicycle."),
        (dynamic(*cruising(velocity=36)), "do not fit the recorded positions: obstacle 5."),
        (dynamic(*cruising(velocity=(9, 11))), "Uncertain states"),
        (dynamic(*cruising([0, 3])), "interpolated: obstacle 5."),
        (dynamic(*cruising([0, 22])), "away during a gap of over 20 steps"),
        (dynamic(*cruising([0]), more=occupancies({1: rectangle()})), "Set-based predictions"),
        (dynamic(*cruising([0])), "for one time step"),
        (dynamic(*cruising(), shape=circle(2)), "A moving shape"),
        (static(rectangle(center=xy(3)), 30j, orientation=1), "turns about"),
        (dynamic(*cruising([4])).replace("dynamicO", "staticO"), "is always there"),
        (problem(key=98), "other planning problems are left out: 99."),
        (tag("tram", tag("shape")), "ignored: <tram> in <commonRoad>."),
        (dynamic(*cruising(mood=1)[:1], *cruising([1])), "<mood> in <initialState>"),
        (lanelet(2, 4j, 9 + 4j).replace(" id=", ' toll="1" id='), "toll= in <lanelet>"),
    ],
    ids=lambda value: "" if value.startswith("<") else value,
)
def test_what_is_not_modelled_is_named(part, sentence):
    (found,) = read(part).unmodelled
    assert sentence in found


def test_what_is_modelled_or_has_no_bearing_is_not_named():
    scene = read(
        fields(location=fields(geoNameId=1, geoTransformation=fields(geoReference="+proj=utm"))),
        fields(scenarioTags=tag("urban")),
        with_bound(fields(lineMarking="dashed")).replace("</y>", "</y><z>0.0</z>"),
        dynamic(*cruising(yawRate=0, rollAngle=0), shape=circle(0.4)),
        author="a",
    )
    assert scene.unmodelled == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(dynamic(*cruising(), more=tag("occupancySet"))), "5: it has an <occupancySet>"),
        (document(dynamic(*cruising(), more=tag("probabilityDistribution"))), "5 has a probab"),
        (document(light(("blue", 3))), "traffic light 7: unknown <color> 'blue'"),
        (document(light(("red", 0))), "traffic light 7: its <cycle> lasts no time"),
        (document(light(direction="up")), "traffic light 7: unknown <direction> 'up'"),
        (document(dynamic(*cruising(), more=tag("wheelbase"))), "5 has a trailer"),
        (document(static(tag("ellipse"))), "5 has <ellipse> in <shape>"),
        (document(static("")), "obstacle 5: its <shape> is empty"),
        (document(static(rectangle(width=-2))), "<width> must be positive, got -2"),
        (document(static(rectangle(width="1,5"))), "<width> must be a number, got '1,5'"),
        (document(static(rectangle(width=[1, 2]))), "may have one <width>, but has 2"),
        (document(static(circle(1)), building(circle(1))), "the same id, 5"),
        (document(static("<shapeGroup><shape>" * 999 + "</shape></shapeGroup>" * 999)), "nested"),
        (document(dynamic(*cruising(), shape=circle(1) * 17)), "17 shapes exceed the limit"),
        (document(dynamic(*cruising(time=0))), "two different states for time step 0"),
        (document(dynamic(*cruising(time=(1, 2)))), "<time> must be exact"),
        (document(dynamic(*cruising(orientation=None))), "neither <orientation>"),
        (document(dynamic(*cruising()).replace("dynamicO", "staticO")), "static, but has a"),
        (document(lanelet(2, 0, 9, userOneWay="Car")), "lanelet 2: .* no road user 'Car'"),
        (document(lanelet(2, 0, 9, tag("adjacentLeft", ref=1))), "drivingDir must be"),
        (document(lanelet(2, 0, 1e8)), "lanelet 2: .* exceed the limit"),
        (document(with_bound(fields(point=xy(300)))), "3 points, but its right one 2"),
        (document(sign("274", "fast")), "sign 7: a speed limit must be a number"),
        (document(road=lanelet(1, 0, 9, laneletType="sidewalk")), "no lanelet for cars"),
        (document(ego=problem(velocity=(1, 2))), "<velocity> must be exact"),
        (document(ego=problem(velocity=None)), "has no <velocity>"),
        (document(ego=problem(position=circle(1))), "<circle> in <position>"),
        (document(ego=problem(state(time=(9, 5)))), "<time> runs backwards"),
        (document(ego=problem(state(time=(1, 5), yawRate=(0, 1)))), "<yawRate> in <goalState>"),
        (document(ego=problem(state(tag("lanelet", ref=4), time=(1, 5)))), "to lanelet 4"),
        (document(commonRoadVersion="2017a"), "2018b or 2020a, got '2017a'"),
    ],
    ids=lambda value: "" if value.startswith("<commonRoad") else value,
)
def test_the_rest_is_refused_by_name(text, message):
    with pytest.raises(rb.InputError, match=f"scene.xml: .*{message}"):
        read_text(text)


def test_protobuf_is_refused_by_name():
    with pytest.raises(rb.InputError, match="protobuf is not read"):
        read_text("\n\x052020a", "scene.pb")
