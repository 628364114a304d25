"""What becomes of each element and @attribute of a CommonRoad file, of format 2018b or 2020a."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias
from xml.etree.ElementTree import Element

from jaxrb import InputError
from jaxrb.driving._scenes.commonroad.elements import parsed, text

MAX_LISTED = 8
MISSING = "The file refers to these ids, which are not in it: {}."


class Unmodelled:
    """Sentences for `Scene.unmodelled`. Each lists its subjects in place of a `{}`."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = {}

    def add(self, sentence: str, subject: object = "") -> None:
        self._subjects.setdefault(sentence, {})[str(subject)[:60]] = None

    def sentences(self) -> tuple[str, ...]:
        def listed(subjects: list[str]) -> str:
            rest = len(subjects) - MAX_LISTED
            return ", ".join(subjects[:MAX_LISTED]) + f" and {rest} more" * (rest > 0)

        return tuple(key.format(listed(list(found))) for key, found in self._subjects.items())


class Named(NamedTuple):
    """With all that it holds. The sentence's subject is the element's text."""

    sentence: str
    is_harmless: Callable[[str], bool] = lambda _: False


class Refused(NamedTuple):
    what: str


class NoBearing(NamedTuple):
    """Nothing that it holds can change a drive."""

    why: str


# A dictionary is a modelled element, with its content.
Treatment: TypeAlias = "dict[str, Treatment] | Named | Refused | NoBearing"
Content: TypeAlias = "dict[str, Treatment]"
MODELLED: Content = {}


def _all(names: str, treatment: Treatment = MODELLED) -> Content:
    return dict.fromkeys(names.split(), treatment)


_LABEL = NoBearing("it describes the file")
_IMPLIED = NoBearing("the recorded positions and headings hold its effect")
_INNER = NoBearing("it does not change the outline")
_SIGNALS = Named("Indicators, braking lights, horns and blue lights are not modelled.")
_HEIGHTS = "Heights are not modelled: slopes are flat, and a bridge is a crossing."
CROSSABLE = {"dashed", "broad_dashed", "dashed_dashed", "lowered_curb", "no_marking", "unknown"}
_SOLID = {"solid", "broad_solid", "solid_solid", "curb"}
_PREDICTED = {"car", "taxi", "truck", "bus", "motorcycle", "pedestrian", "unknown"}
_STANDING = {"parkedVehicle", "constructionZone", "roadBoundary"}

_REFERENCE = _all("@ref")
_VALUE = _all("exact intervalStart intervalEnd")
_POINT: Content = _all("x y") | {"z": Named(_HEIGHTS, lambda z: parsed("<z>", z) == 0)}
_FIGURES: Content = {
    "rectangle": _all("length width orientation originXShift") | {"center": _POINT},
    "circle": {"radius": MODELLED, "center": _POINT},
    "polygon": {"point": _POINT},
}
_TRUCK: Content = {
    "truckDims": _all("length width distFromRearToRearAxle distFromRearAxleToHitch")
    | _all("wheelbase cabinLength", _INNER),
    "originXShift": MODELLED,
}
_SHAPE: Content = _FIGURES | {
    "truckShape": _TRUCK,
    "semiTrailerTruckShape": {
        "truckShape": _TRUCK,
        "trailerDims": _all("length width distFromFrontToHitch") | {"wheelbase": _INNER},
    },
}
_SHAPE |= _all("shapeGroup absoluteShapeGroup", {"shape": _SHAPE})
_AREA: Content = _FIGURES | {"lanelet": _all("@ref @laneletRef")}
_STATE: Content = {
    "position": _AREA | {"point": _POINT},
    **_all("time orientation velocity velocityY slipAngle hitchAngle", _VALUE),
    "positionZ": Named(_HEIGHTS),
    **_all(
        """acceleration accelerationY jerk jounce yawRate steeringAngle curvature curvatureChange
        rollAngle rollRate pitchAngle pitchRate velocityZ deltaYFront deltaYRear
        rollAngleFront rollRateFront velocityYFront positionZFront velocityZFront
        rollAngleRear rollRateRear velocityYRear positionZRear velocityZRear
        leftFrontWheelAngularSpeed rightFrontWheelAngularSpeed
        leftRearWheelAngularSpeed rightRearWheelAngularSpeed""",
        _IMPLIED,
    ),
}
_FIXED: Content = {
    "@id": MODELLED,
    "type": NoBearing("what never moves is in the way, whatever it is"),
    "shape": _SHAPE,
}
_OBSTACLE: Content = _FIXED | {
    "type": Named(
        "These road users are expected to move as a car does: {}.",
        (_PREDICTED | _STANDING).__contains__,
    ),
    "initialState": _STATE,
    "trajectory": {"state": _STATE},
    **_all("initialSignalState signalSeries", _SIGNALS),
    "occupancySet": {"occupancy": {"shape": _SHAPE, "time": _VALUE}},
    "probabilityDistribution": Refused("a probability distribution as its prediction"),
    "wheelbase": Refused("a trailer given by <wheelbase>, not by <semiTrailerTruckShape>"),
}
_BOUND: Content = {
    "point": _POINT,
    "lineMarking": Named(
        "These line markings are taken as solid from both sides: {}.",
        (CROSSABLE | _SOLID).__contains__,
    ),
}

COMMONROAD: Content = {
    **_all("@commonRoadVersion @timeStepSize @benchmarkID"),
    **_all("@author @affiliation @source @sourceLink @license @date @tags scenarioTags", _LABEL),
    "location": {
        **_all("geoNameId gpsLatitude gpsLongitude", _LABEL),
        "geoTransformation": NoBearing("it places the whole scene on the globe"),
        "environment": Named("Weather, daylight and the road's surface are not modelled."),
    },
    "lanelet": {
        **_all("@id laneletType userOneWay userBidirectional speedLimit"),
        **_all("leftBound rightBound", _BOUND),
        **_all("predecessor successor trafficSignRef trafficLightRef", _REFERENCE),
        **_all("adjacentLeft adjacentRight", _all("@ref @drivingDir")),
        "stopLine": {
            "point": _POINT,
            "lineMarking": NoBearing("the lights and signs say who must stop"),
            **_all("trafficSignRef trafficLightRef", _REFERENCE),
        },
    },
    "trafficSign": {
        "@id": MODELLED,
        "trafficSignElement": _all("trafficSignID additionalValue"),
        **_all("position virtual", NoBearing("a sign holds on the lanelets that refer to it")),
    },
    "trafficLight": {
        **_all("@id direction active"),
        "cycle": {"cycleElement": _all("duration color"), "timeOffset": MODELLED},
        "position": {"point": _POINT},
    },
    "intersection": {
        "@id": MODELLED,
        "incoming": {
            **_all("incomingLanelet successorsRight successorsStraight successorsLeft", _REFERENCE),
            **_all("@id isLeftOf", NoBearing("the lanes' headings tell who comes from the right")),
        },
        "crossing": Named(
            "Pedestrians have no right of way on crossings, and count as anywhere else."
        ),
    },
    "obstacle": _OBSTACLE | {"role": MODELLED},
    "staticObstacle": _OBSTACLE | _FIXED,
    "dynamicObstacle": _OBSTACLE,
    "environmentObstacle": _FIXED,
    "phantomObstacle": Named("Phantom obstacles are not modelled."),
    "planningProblem": {
        "@id": MODELLED,
        "initialState": {
            "position": {"point": _POINT},
            **_all("time orientation velocity acceleration yawRate slipAngle", _VALUE),
        },
        "goalState": {"position": _AREA, **_all("time orientation velocity", _VALUE)},
    },
}
# Anything unknown in these would make a collision or an arrival a guess.
_STRICT = {"shape", "position", "goalState"}
_UNKNOWN = "What the format does not define is ignored: {}."
_SCHEMA_HINT = "{http://www.w3.org/2001/XMLSchema-instance}"


def survey(root: Element) -> Unmodelled:
    """Name or refuse all that the readers beside this module will not look at."""
    unmodelled = Unmodelled()

    def visit(parent: Element, content: Content, owner: str, is_strict: bool) -> None:
        for name in parent.attrib:
            if f"@{name}" not in content and not name.startswith(_SCHEMA_HINT):
                unmodelled.add(_UNKNOWN, f"{name}= in <{parent.tag}>")
        for element in parent:
            treatment, tag = content.get(element.tag), element.tag
            place = owner or f"{tag} {element.get('id', '')}".strip()
            if isinstance(treatment, dict):
                visit(element, treatment, place, is_strict or tag in _STRICT)
            elif isinstance(treatment, Named) and not treatment.is_harmless(text(element)):
                unmodelled.add(treatment.sentence, text(element))
            elif isinstance(treatment, Refused):
                raise InputError(f"{place} has {treatment.what}, which is not modelled")
            elif treatment is None and is_strict:
                raise InputError(f"{place} has <{tag}> in <{parent.tag}>, which is not modelled")
            elif treatment is None:
                unmodelled.add(_UNKNOWN, f"<{tag}> in <{parent.tag}>")

    visit(root, COMMONROAD, "", False)
    return unmodelled
