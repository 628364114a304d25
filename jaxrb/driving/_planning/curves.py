"""From a policy to the ego's motion: curves in the Frenet frame, and the flatness map.

The acceleration is linear between knots, from the present one; the ego stops, and never reverses. A
cubic spline is the offset over the station, not over time, so a standstill is no singularity. Its
first three control points continue the ego's offset, heading and curvature. The last three are
equal, so that it comes to run beside the path. Where the plan ends, and how fast, is free.
Werling and others (2010) plan in this way at low speeds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.arrays import Alike, Real, Values, namespace
from jaxrb.driving._geometry.bezier import Spline
from jaxrb.driving._geometry.flatness import flat_map
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._planning.reference_path import (
    BEHIND,
    INSIDE_BEND,
    OFFSETS,
    WINDOW,
    PathWindow,
    ReferencePath,
)
from jaxrb.driving._scenes.shapes import wrapped

# The grid of a plan, in seconds. It is finest where the plan is about to be driven.
TIMES = np.array([0, 0.1, 0.2, 0.4, 0.6, 0.8, 1, 1.25, 1.5, 1.75, 2, 2.3, 2.6, 2.9, 3.25, 3.6, 4])
HORIZON, LATER, DURATIONS = float(TIMES[-1]), TIMES[1:], np.diff(TIMES)
COLUMNS = [*(f"acceleration_{i}" for i in range(3)), *(f"offset_{i}" for i in range(3, 8))]
ALONG, ACROSS = slice(0, 3), slice(3, 8)
# The acceleration is cut to the car's range, so a value beyond that gets there sooner.
KNOTS = np.array([0, 0.6, 1.75, HORIZON])
LOWER = np.array([-20.0] * 3 + [OFFSETS[0]] * 5)
UPPER = np.array([8.0] * 3 + [OFFSETS[-1]] * 5)
# The offset's curves, in seconds at a pace: the station's present rate, but at least this one.
SPLINE, MIN_PACE = Spline([0.5, 0.6, 0.7, 0.8, 0.8, 0.8, 0.7]), 4.5
# The offset and its two derivatives at the start, to the first three control points.
TO_FIRST_POINTS = np.linalg.inv([SPLINE(SPLINE.points, np.zeros(1), n)[0, :3] for n in range(3)])
# A heading further from the path's than this is taken as this.
MAX_YAW = 1.3
# The accelerations at the knots to those at the grid times.
RAMPS = np.transpose([np.interp(TIMES, KNOTS, row) for row in np.eye(len(KNOTS))])
# Values at the grid times to their integrals up to each, by the trapezoid rule.
_STEPS = DURATIONS * np.tri(len(TIMES), len(DURATIONS), -1) / 2
INTEGRAL = np.pad(_STEPS, [(0, 0), (0, 1)]) + np.pad(_STEPS, [(0, 0), (1, 0)])


class FrenetState(NamedTuple):
    """The rear axle's state relative to the path."""

    station: float
    speed: float
    acceleration: float
    """Over the last time step."""
    lag: float
    """The share of the way to the first knot that has passed since the middle of that step."""
    stretch: float
    """The metres that the ego drives in one of station."""
    offset: float
    pace: float
    """The metres of station in one unit of the offset's spline."""
    points: np.ndarray
    """The offset's first three control points."""


class Ego(NamedTuple):
    """The ego at each time, in SI units. `x` and `y` count from where the scene started it."""

    time: Float[Values, " times"]
    x: Float[Values, " times"]
    y: Float[Values, " times"]
    cos: Float[Values, " times"]
    """Of its heading."""
    sin: Float[Values, " times"]
    speed: Float[Values, " times"]
    acceleration: Float[Values, " times"]
    """Since the time before."""
    curvature: Float[Values, " times"]
    station: Float[Values, " times"]
    """Of the rear axle along the route, as are `offset`, to its left, and `yaw`."""
    offset: Float[Values, " times"]
    yaw: Float[Values, " times"]

    @property
    def lateral_acceleration(self) -> Float[Values, " times"]:
        return self.speed**2 * self.curvature


def frenet_state(
    path: ReferencePath, state: VehicleState, station: float, offset: float, step: float
) -> FrenetState:
    """The flatness map, backwards, for time steps of so many seconds."""
    bend = path.curvature_at(station)
    yaw = np.clip(wrapped(state.heading - path.heading_at(station)), -MAX_YAW, MAX_YAW)
    forward = max(1 - bend * offset, 1 - INSIDE_BEND)
    slope, stretch = forward * np.tan(yaw), forward / np.cos(yaw)
    second = (state.curvature * stretch**3 - 2 * bend * slope**2) / forward - bend * forward
    pace = max(state.speed / stretch, MIN_PACE)
    points = TO_FIRST_POINTS @ [offset, slope * pace, second * pace**2]
    lag = step / (step + 2 * KNOTS[1])
    return FrenetState(station, state.speed, state.acceleration, lag, stretch, offset, pace, points)


def visible_stations(start: FrenetState) -> np.ndarray:
    """The stations that a plan from this start sees."""
    return int(np.float32(start.station)) - BEHIND + np.arange(WINDOW)


def offset_points(start: FrenetState, free: Alike) -> Alike:
    return namespace(free).concatenate([start.points, free, free[-1:], free[-1:]])


def interpolating(seconds: Real) -> np.ndarray:
    """The weights of the grid times that give a value at each of these."""
    return np.transpose([np.interp(seconds, TIMES, row) for row in np.eye(len(TIMES))])


def knots(start: FrenetState, free: Alike) -> Alike:
    """The acceleration at each knot."""
    first = start.acceleration + start.lag * (free[:1] - start.acceleration)
    return namespace(free).concatenate([first, free])


def accelerations(start: FrenetState, free: Alike) -> Alike:
    """At each grid time, as if the ego could not come to rest."""
    wanted = RAMPS @ knots(start, free)
    return namespace(free).clip(wanted, -vehicle.MAX_BRAKING, vehicle.MAX_ACCELERATION)


def speeds(start: FrenetState, free: Alike) -> Alike:
    return namespace(free).maximum(start.speed + INTEGRAL @ accelerations(start, free), 0)


def row_at(start: FrenetState, station: Values, table: Values) -> Array:
    """The rows of the plan's window that are nearest to these stations."""
    place = jnp.clip(station + 0.5 - (jnp.floor(start.station) - BEHIND), 0, WINDOW - 1)
    index = jnp.floor(place).astype(jnp.int32)
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def look_up(start: FrenetState, station: Values, *columns: Values) -> list[Array]:
    """Columns of the plan's window, interpolated at these stations."""
    place = jnp.clip(station - (jnp.floor(start.station) - BEHIND), 0, WINDOW - 1.001)
    row = jnp.floor(place)
    index = row.astype(jnp.int32)
    table = jnp.stack(columns, axis=-1)
    # One lookup of values and slopes together is faster than one for each.
    table = jnp.concatenate([table[:-1], jnp.diff(table, axis=0)], axis=-1)
    found = table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    count = len(columns)
    return [found[..., i] + (place - row) * found[..., count + i] for i in range(count)]


def motion(policy: Array, start: FrenetState, window: PathWindow) -> Ego:
    speed, points = speeds(start, policy[ALONG]), offset_points(start, policy[ACROSS])
    # A bend or a lane change makes the ego's way longer or shorter than the path. The first guess
    # of its stations is good enough to tell by how much.
    guess = jnp.dot(INTEGRAL, speed) / start.stretch
    offset, slope = (SPLINE(points, guess / start.pace, n) / start.pace**n for n in range(2))
    (bend,) = look_up(start, start.station + guess, window.curvature)
    forward = jnp.maximum(1 - bend * offset, 1 - INSIDE_BEND)
    covered = jax.lax.optimization_barrier(INTEGRAL @ (speed / jnp.sqrt(forward**2 + slope**2)))
    station = jnp.add(start.station, covered)
    offset, slope, second = (
        SPLINE(points, covered / start.pace, n) / start.pace**n for n in range(3)
    )
    # Without the barriers, XLA repeats this work for each use of it.
    station, offset, slope, second = jax.lax.optimization_barrier((station, offset, slope, second))
    columns = window.x, window.y, window.cos, window.sin, window.curvature
    x, y, cos, sin, bend = look_up(start, station, *columns)
    # Derivatives by the station, in the frame of the path. Its curvature counts as constant here.
    forward = jnp.maximum(1 - bend * offset, 1 - INSIDE_BEND)
    tangent = flat_map(forward, slope, -2 * bend * slope, bend * forward + second)
    yaw = jnp.arctan(slope / forward)
    along, across = vehicle.CENTRE * tangent.cos, offset + vehicle.CENTRE * tangent.sin
    ego = Ego(
        time=jnp.asarray(TIMES, speed.dtype),
        x=x + along * cos - across * sin,
        y=y + along * sin + across * cos,
        cos=cos * tangent.cos - sin * tangent.sin,
        sin=sin * tangent.cos + cos * tangent.sin,
        speed=speed,
        acceleration=jnp.append(start.acceleration, jnp.diff(speed) / DURATIONS),
        curvature=tangent.curvature,
        station=station,
        offset=offset,
        yaw=yaw,
    )
    x, y, cos, sin = jax.lax.optimization_barrier((ego.x, ego.y, ego.cos, ego.sin))
    return ego._replace(x=x, y=y, cos=cos, sin=sin)


def limits(ego: Ego) -> Array:
    """The car's physical limits after the present; feasible where all are <= 0."""
    steering = jnp.arctan(vehicle.WHEELBASE * ego.curvature)
    grip = ego.acceleration**2 + ego.lateral_acceleration**2
    shares = (
        ego.speed[1:] / vehicle.MAX_SPEED,
        (ego.acceleration * ego.speed)[1:] / vehicle.POWER,
        grip[1:] / vehicle.GRIP**2,
        jnp.abs(steering[1:]) / vehicle.MAX_STEERING,
        jnp.abs(jnp.diff(steering)) / DURATIONS / vehicle.MAX_STEERING_RATE,
    )
    return jnp.concatenate(shares) - 1


def approximate_places(start: FrenetState, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The station and the offset of the ego's centre at each grid time, without its yaw."""
    covered = INTEGRAL @ speeds(start, policy[ALONG]) / start.stretch
    offsets = SPLINE(offset_points(start, policy[ACROSS]), covered / start.pace)
    return start.station + covered + vehicle.CENTRE, offsets
