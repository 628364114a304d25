"""The merge from above, still or moving."""

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Polygon

from jaxrb import Problem
from jaxrb._common import checks
from jaxrb._common.types import Policy
from jaxrb.driving._geometry.vehicle import corners
from jaxrb.driving._merge.simulator import Rollout
from jaxrb.driving._scenes.shapes import as_pairs
from jaxrb.plots._axes import animation, axes_or_new, legend_above, literal
from jaxrb.plots._colours import BLACK, BLUE, GREEN, GREY, ORANGE
from jaxrb.plots._merge.replay import Replay

CAR_COLOURS = {"ego": BLUE, "front": GREEN, "rear": ORANGE}
# Where each car's times are written, in lane widths; apart, since the cars share the road.
TIME_ROWS = {"ego": -0.72, "front": 1.68, "rear": 1.95}


def merge_road(
    problem: Problem,
    policy: Policy,
    *,
    rule: str | None = None,
    snapshots: int = 6,
    ax: Axes | None = None,
) -> Axes:
    """The path, its control points, and the cars' footprints in the worst scenario for `rule`.

    By default that is the highest rule whose violation differs between scenarios. Only the last
    footprints are filled. The road is stretched sideways; `ax.set_aspect("equal")` undoes that.
    """
    snapshots = checks.whole_number("snapshots", snapshots, minimum=1)
    replay = Replay(problem, policy)
    rollout, caption = replay.worst_rollout(rule)
    outlines, time = _footprints(replay, rollout), rollout.ego.time
    ax = _draw_road(replay, rollout, outlines, ax)
    lane = float(replay.numbers["road"]["lane_width"])
    for step in np.unique(np.linspace(len(time) - 1, 0, snapshots).round().astype(int)):
        for car, colour in CAR_COLOURS.items():
            _add_car(ax, car, outlines[car][step], current=step == len(time) - 1)
            place = outlines[car][step, :, 0].mean(), TIME_ROWS[car] * lane
            label = f"{time[step]:.3g} s"
            ax.text(*place, label, color=colour, ha="center", va="center", size="small")
    ax.set_ylim(-0.95 * lane, 2.2 * lane)
    caption += ". Outlines are the cars at earlier times."
    legend_above(ax, 5, title=literal(caption), alignment="left")
    return ax


def merge_animation(
    problem: Problem, policy: Policy, *, rule: str | None = None, ax: Axes | None = None
) -> FuncAnimation:
    """The scenario of `merge_road` in real time, one frame for each grid time.

    `.save("merge.gif")` writes it, and `.to_jshtml()` gives a player for notebooks.
    """
    replay = Replay(problem, policy)
    rollout, caption = replay.worst_rollout(rule)
    outlines, time = _footprints(replay, rollout), rollout.ego.time
    ax = _draw_road(replay, rollout, outlines, ax)
    cars = {car: _add_car(ax, car, outlines[car][0], current=True) for car in CAR_COLOURS}
    clock = ax.text(0.99, 0.15, "", transform=ax.transAxes, ha="right", family="monospace")
    legend_above(ax, 5, title=literal(caption), alignment="left")

    def show(step: int) -> list[Artist]:
        for car, patch in cars.items():
            patch.set_xy(outlines[car][step])
        clock.set_text(f"{time[step]:.2f} s")
        return [*cars.values(), clock]

    return animation(ax, show, len(time), float(time[1]))


def _footprints(replay: Replay, rollout: Rollout) -> dict[str, np.ndarray]:
    """Each car's corners, (times, 4, 2)."""
    vehicle, ego = replay.numbers["vehicle"], rollout.ego
    lane, size = 1j * replay.numbers["road"]["lane_width"], (vehicle["length"], vehicle["width"])
    centre = ego.x + 1j * ego.y + vehicle["centre_offset"] * np.exp(1j * ego.heading)
    poses: dict[str, tuple[ArrayLike, ArrayLike]] = {
        "ego": (centre, ego.heading),
        "front": (rollout.front.position + lane, 0.0),
        "rear": (rollout.rear.position + lane, 0.0),
    }
    return {car: as_pairs(corners(*pose, *size)) for car, pose in poses.items()}


def _draw_road(
    replay: Replay, rollout: Rollout, outlines: dict[str, np.ndarray], ax: Axes | None
) -> Axes:
    ax, lane = axes_or_new(ax, (9, 2.6)), float(replay.numbers["road"]["lane_width"])
    ax.axhspan(-lane / 2, 3 * lane / 2, facecolor="#F2F2F2", edgecolor=GREY, zorder=0)
    ax.axhline(lane / 2, color=GREY, linestyle=(0, (8, 8)), linewidth=0.8, zorder=0.5)
    ax.plot(rollout.ego.x, rollout.ego.y, color=BLUE, label="rear axle's path")
    x, y = replay.control_points()
    ax.plot(x, y, "o:", color=BLACK, markersize=3.5, linewidth=0.7, label="control points")
    along = np.concatenate([outline[..., 0].ravel() for outline in outlines.values()])
    ax.set(xlim=(along.min() - 3, along.max() + 3), ylim=(-0.7 * lane, 1.7 * lane))
    ax.set(xlabel="along the road (m)", ylabel="across (m)")
    return ax


def _add_car(ax: Axes, car: str, outline: np.ndarray, current: bool) -> Polygon:
    colour = CAR_COLOURS[car]
    patch = Polygon(outline, facecolor=to_rgba(colour, 0.7), edgecolor=colour, gid=car)
    if current:
        patch.set_label(f"{car} car")
    else:
        # Filled footprints of different times would overlap, and look like a crash.
        patch.set(fill=False, linewidth=0.7)
    ax.add_patch(patch)
    return patch
