"""Small CommonRoad files, element by element."""

import tempfile
from pathlib import Path

import pytest

from jaxrb import driving


def tag(name, *parts, **attributes):
    named = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{named}>{''.join(map(str, parts))}</{name}>"


def fields(**values):
    """A list repeats its element."""
    lists = {key: x if isinstance(x, list) else [x] for key, x in values.items()}
    return "".join(tag(key, value) for key, each in lists.items() for value in each)


def xy(place):
    return fields(x=complex(place).real, y=complex(place).imag)


def rectangle(length=4, width=2, **more):
    return tag("rectangle", fields(length=length, width=width, **more))


def circle(radius, centre=0):
    return tag("circle", fields(radius=radius, center=xy(centre)))


def polygon(corners):
    return tag("polygon", fields(point=list(map(xy, corners))))


def truck(shift=-2):
    sizes = fields(length=6, width=2.5, wheelbase=3.6, cabinLength=2)
    sizes += fields(distFromRearToRearAxle=1, distFromRearAxleToHitch=0.5)
    return tag("truckShape", fields(truckDims=sizes, originXShift=shift))


def semi_trailer(shift=-2):
    sizes = fields(length=12, width=2.4, wheelbase=8, distFromFrontToHitch=1)
    return tag("semiTrailerTruckShape", truck(shift), fields(trailerDims=sizes))


def state(position=None, **values):
    """A position is a point or XML. A pair is an interval, and None is left out."""

    def value(x):
        is_pair = isinstance(x, tuple)
        return fields(intervalStart=x[0], intervalEnd=x[1]) if is_pair else fields(exact=x)

    text = fields(**{key: value(x) for key, x in values.items() if x is not None})
    if position is None:
        return text
    place = position if isinstance(position, str) else fields(point=xy(position))
    return fields(position=place) + text


def static(shape, position=0, orientation=0, key=5):
    first = state(position, orientation=orientation, time=0)
    return tag("staticObstacle", fields(type="unknown", shape=shape, initialState=first), id=key)


def building(shape, key=5):
    return tag("environmentObstacle", fields(type="building", shape=shape), id=key)


def dynamic(first, *later, shape=None, kind="car", more="", key=5):
    content = fields(type=kind, shape=shape or rectangle(), initialState=first)
    trajectory = fields(trajectory=fields(state=list(later))) if later else ""
    return tag("dynamicObstacle", content, trajectory, more, id=key)


def occupancies(shapes):
    """By time step, or by a pair of them."""
    each = [fields(shape=shape) + state(time=time) for time, shape in shapes.items()]
    return fields(occupancySet=fields(occupancy=each))


def light(*phases, key=7, offset=0, **more):
    """Each phase is a colour and its time steps."""
    elements = [fields(duration=steps, color=colour) for colour, steps in phases or [("red", 9)]]
    cycle = fields(cycleElement=elements, timeOffset=offset)
    return tag("trafficLight", fields(cycle=cycle, **more), id=key)


def cruising(steps=(0, 1, 2), **values):
    """Along x from 50, at 10 m/s."""
    return [state(50 + k, **{"time": k, "orientation": 0, "velocity": 10} | values) for k in steps]


def lanelet(key, first, last, *more, **values):
    side = 2j * (last - first) / abs(last - first)
    left, right = (fields(point=[xy(first + x), xy(last + x)]) for x in (side, -side))
    return tag("lanelet", fields(leftBound=left, rightBound=right, **values), *more, id=key)


def problem(*goals, key=99, **start):
    start = {"position": 10, "orientation": 0, "time": 0, "velocity": 10} | start
    goals = list(goals) or [state(time=(39, 40))]
    return tag("planningProblem", fields(initialState=state(**start), goalState=goals), id=key)


def document(*parts, road=None, ego=None, **header):
    """By default a lane along y = 0, with the ego at x = 10 and 10 m/s for 4 s."""
    usual = {"commonRoadVersion": "2020a", "benchmarkID": "ZAM_A-1_1_T-1", "timeStepSize": 0.1}
    road = road or lanelet(1, 0, 200)
    return tag("commonRoad", road, *parts, ego or problem(), **usual | header)


def read_text(text, name="scene.xml"):
    pytest.importorskip("commonroad")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_text(text, encoding="utf-8")
        return driving.read_scene(Path(folder, name))


def read(*parts, **options):
    return read_text(document(*parts, **options))
