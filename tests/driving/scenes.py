"""Small scenes, built here."""

import numpy as np

from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.centre_lines import lane_along
from jaxrb.driving._scenes.recording import Recording, Track
from jaxrb.driving._scenes.scene import GoalRegion, Scene
from jaxrb.driving._scenes.signals import ALL_TURNS, Approach, Sign

STEP, WIDTH = 0.2, 3.5


def lane(centre, **links):
    return lane_along(centre, WIDTH, **links)


def straight(first, last):
    return np.linspace(first, last, int(abs(last - first)) + 1, dtype=complex)


def road(count=1, length=300):
    """Along x, with lane 0 at y = 0 and the others to its left."""
    return {
        i: lane(
            straight(-60, length) + 1j * WIDTH * i,
            neighbours=tuple(j for j in (i - 1, i + 1) if 0 <= j < count),
        )
        for i in range(count)
    }


def junction(radius=9):
    """Lane 0 ends at the origin. From there 1 goes straight on, and 2 and 3 turn left."""
    arc = 1j * radius + radius * np.exp(1j * np.linspace(-np.pi / 2, 0, 30))
    return {
        0: lane(straight(-50, 0), successors=(1, 2)),
        1: lane(straight(0, 100)),
        2: lane(arc, successors=(3,)),
        3: lane(straight(arc[-1], arc[-1] + 100j)),
    }


def crossroads(ours=Sign.NONE, theirs=Sign.NONE, lights=False):
    """Lane 0 ends at x = 40, before a road along x = 45. Its lane 2 comes from the right."""
    approaches = [
        Approach(sign=sign, lights=((key, ALL_TURNS),) * lights)
        for key, sign in enumerate((ours, theirs))
    ]
    return {
        0: lane(straight(-60, 40), successors=(1,), approach=approaches[0]),
        1: lane(straight(40, 200)),
        2: lane(straight(45 - 120j, 45 - 5j), successors=(3,), approach=approaches[1]),
        3: lane(straight(45 - 5j, 45 + 100j)),
    }


def box(centre, length=10.0, width=3.0):
    return (
        centre
        + np.array([-1, 1, 1, -1, -1]) * length / 2
        + np.array([-1, -1, 1, 1, -1]) * width / 2 * 1j,
    )


def car(number, position, speed, heading=0.0, first=0, steps=200, size=(4.5, 1.8)):
    """`speed` is a number, or a function of the time."""
    times = STEP * np.arange(steps)
    speeds = speed(times) if callable(speed) else np.full(steps, float(speed))
    covered = np.append(0, np.cumsum(speeds[1:] + speeds[:-1]) * STEP / 2)
    each = np.ones(steps)
    places = position + covered * np.exp(1j * heading)
    return Track(number, first, places, heading * each, speeds, size[0] * each, size[1] * each)


def parked(number, position, size=(4.5, 1.8)):
    return car(number, position, 0, steps=1, size=size)._replace(is_fixed=True)


def scene(lanes, goal, *tracks, speed=10.0, position=0j, heading=0.0, **more):
    goal = GoalRegion((goal, goal)) if isinstance(goal, int) else goal
    start = VehicleState(position, heading, speed)
    return Scene("test", STEP, lanes, start, (goal,), Recording(tracks), **more)


def commonroad_xml(goal=(55, 3.5), lanelets=None, extra="", problem=True, step=0.1):
    """Two lanes, a slow car in the ego's, a parked disc beside the road, and a goal to the left."""

    def point(x, y):
        return f"<point><x>{x}</x><y>{y}</y></point>"

    def exact(**values):
        return "".join(f"<{k}><exact>{v}</exact></{k}>" for k, v in values.items())

    def state(x, y, time, speed, **more):
        values = exact(orientation=0.0, time=time, velocity=speed, **more)
        return f"<position>{point(x, y)}</position>{values}"

    def lanelet(number, y, beside):
        left, right = ("".join(point(x, y + s) for x in range(-20, 160, 20)) for s in (1.75, -1.75))
        return (
            f'<lanelet id="{number}"><leftBound>{left}</leftBound><rightBound>{right}</rightBound>'
            f"{beside}<laneletType>urban</laneletType></lanelet>"
        )

    links = [
        '<adjacentLeft ref="2" drivingDir="same"/>',
        '<adjacentRight ref="1" drivingDir="same"/>',
    ]
    links = links if lanelets is None else lanelets
    track = "".join(f"<state>{state(30 + 0.6 * k, 0, k, 6.0)}</state>" for k in range(1, 71))
    start = state(0, 0, 0, 10.0, acceleration=0.0, yawRate=0.0, slipAngle=0.0)
    planning = f"""<planningProblem id="9">
        <initialState>{start}</initialState>
        <goalState><position><rectangle><length>8</length><width>3</width>
        <orientation>0</orientation><center><x>{goal[0]}</x><y>{goal[1]}</y></center></rectangle>
        </position><time><intervalStart>45</intervalStart><intervalEnd>60</intervalEnd></time>
        </goalState></planningProblem>"""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<commonRoad timeStepSize="{step}" commonRoadVersion="2020a" author="" affiliation="" source=""
    benchmarkID="ZAM_Small-1_1_T-1" date="2026-01-01">
<location><geoNameId>-999</geoNameId><gpsLatitude>999</gpsLatitude><gpsLongitude>999</gpsLongitude>
</location><scenarioTags><urban/></scenarioTags>
{lanelet(1, 0, links[0])}
{lanelet(2, 3.5, links[1])}
{extra}
<staticObstacle id="5"><type>unknown</type><shape><circle><radius>1.5</radius></circle></shape>
<initialState>{state(20, -6, 0, 0.0)}</initialState></staticObstacle>
<dynamicObstacle id="6"><type>car</type>
<shape><rectangle><length>4.6</length><width>1.9</width></rectangle></shape>
<initialState>{state(30, 0, 0, 6.0)}</initialState><trajectory>{track}</trajectory>
</dynamicObstacle>
{planning * problem}
</commonRoad>
"""
