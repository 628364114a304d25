"""A drive from above, still or moving. The view follows the ego and turns with its route."""

from typing import TypeVar

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D

from jaxrb._common import checks
from jaxrb.driving._closed_loop.trip import Trip
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning.curves import HORIZON
from jaxrb.driving._planning.forecasts import FAR_AWAY
from jaxrb.driving._planning.plan import Plan
from jaxrb.driving._scenes.shapes import as_pairs
from jaxrb.plots._arguments import require
from jaxrb.plots._axes import animation, axes_or_new, legend_above, literal
from jaxrb.plots._colours import BLACK, BLUE, GREEN, GREY, ORANGE, VERMILION

# Metres behind and ahead of the ego, and to each side.
BEHIND, AHEAD, ASIDE = 30, 70, 14
PATHS_SHOWN = 20
STOP_LINE, LIGHTS = 3.5, {"green": GREEN, "amber": ORANGE, "red": VERMILION}
# The rules stand below the road, in so many columns and so many points apart.
COLUMNS, ROW_POINTS = 5, 21
# The view turns with the route's mean heading within so many metres.
TURNING = 25
Drawn = TypeVar("Drawn", bound=Collection)


def trip_step(trip: Trip, step: int, *, ax: Axes | None = None) -> Axes:
    """The road, the cars, some sampled futures, the plan, and the rules that give way in it."""
    require("trip", trip, Trip)
    step = checks.whole_number("step", step, maximum=len(trip.plans))
    view = _View(trip, ax)
    view.show(step)
    return view.ax


def trip_animation(trip: Trip, *, ax: Axes | None = None) -> FuncAnimation:
    """`trip_step` for every step, in real time.

    `.save("drive.gif")` writes it, and `.to_jshtml()` gives a player for notebooks.
    """
    require("trip", trip, Trip)
    view = _View(trip, ax)
    view.show(0)
    return animation(view.ax, view.show, len(trip.states), trip.scene.step)


class _View:
    def __init__(self, trip: Trip, ax: Axes | None) -> None:
        self.trip, self.ax, self.camera = trip, axes_or_new(ax, (9, 4.2)), Affine2D()
        ax, scene = self.ax, trip.scene
        lanes = [as_pairs(lane.outline) for lane in scene.lanes.values()]
        goals = [as_pairs(polygon) for goal in scene.goals for polygon in goal.area]
        self._add(PolyCollection(lanes, facecolors="#EEEEEE", edgecolors="#BBBBBB", linewidths=0.6))
        self._add(PolyCollection(goals, facecolors=to_rgba(GREEN, 0.35)))
        solid = [as_pairs(edge) for lane in scene.lanes.values() for edge in lane.solid_edges]
        self._add(LineCollection(solid, colors=BLACK, linewidths=1.2, gid="solid lines"))
        stops, across = trip.mission.law.stops, np.array([-STOP_LINE, STOP_LINE]) / 2
        lines = [
            as_pairs(trip.mission.path.place(x.station + vehicle.FRONT, across)) for x in stops
        ]
        self.stop_lines = self._add(LineCollection(lines, linewidths=3, gid="stop lines"))
        self.futures = self._add(LineCollection([], colors=ORANGE, linewidths=0.4, alpha=0.1))
        (self.ends,) = ax.plot([], [], ".", color=ORANGE, markersize=3, alpha=0.5, zorder=3.5)
        self.ends.set_transform(self.camera + ax.transData)
        self.ghost = self._add(PolyCollection([], facecolors="none", edgecolors=BLUE, zorder=4))
        self.others = self._add(PolyCollection([], facecolors=GREY, zorder=3, gid="others"))
        self.plan = self._add(LineCollection([], colors=BLUE, linewidths=1, zorder=4))
        self.ego = self._add(PolyCollection([], facecolors=BLUE, zorder=5, gid="ego"))
        ax.set(xlim=(-BEHIND, AHEAD), ylim=(-ASIDE, ASIDE), aspect="equal", xticks=[], yticks=[])
        futures = "recorded future" if trip.settings.known_future else "sampled futures"
        keys = {
            f"ego, and its plan for {HORIZON:g} s": BLUE,
            "other road users": GREY,
            f"their {futures} in {HORIZON:g} s": ORANGE,
        } | ({"goal": to_rgba(GREEN, 0.35)} if goals else {})
        legend_above(ax, 4, handles=[Patch(color=c, label=key) for key, c in keys.items()])
        self.clock = ax.text(0.01, 0.97, "", transform=ax.transAxes, va="top", zorder=6)
        self.clock.set_bbox({"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1})
        self.rules = trip.settings.rulebook.refine()
        self.labels = [
            ax.annotate(
                "",
                ((i % COLUMNS) / COLUMNS, 0),
                (0, -4 - ROW_POINTS * (i // COLUMNS)),
                xycoords="axes fraction",
                textcoords="offset points",
                va="top",
                size="x-small",
            )
            for i in range(len(self.rules))
        ]

    def _add(self, collection: Drawn) -> Drawn:
        collection.set_transform(self.camera + self.ax.transData)
        self.ax.add_collection(collection, autolim=False)
        return collection

    def show(self, step: int) -> list[Artist]:
        trip = self.trip
        state, users = trip.states[step], trip.moments[step].users
        plan = trip.plans[step] if step < len(trip.plans) else None
        latest = plan or (trip.plans[-1] if trip.plans else None)
        station = float(latest.ego.station[0]) if latest else trip.mission.first_station
        heading = trip.mission.path.heading_at(station + np.arange(-TURNING, TURNING)).mean()
        self.camera.clear().translate(-state.position.real, -state.position.imag).rotate(-heading)
        self.ego.set_verts([as_pairs(vehicle.corners(state.position, state.heading))])
        corners = vehicle.corners(users.position, users.heading, users.length, users.width)
        self.others.set_verts(list(as_pairs(corners)))
        self._show_plan(plan)
        signals = trip.scene.signals(trip.scene.first_step + step)
        lights = (stop.way.signal(signals) for stop in trip.mission.law.stops)
        self.stop_lines.set_color([LIGHTS[x.colour] if x else BLACK for x in lights])
        status = (
            trip.outcome if plan is None else "no feasible plan: braking" * (plan.policy is None)
        )
        self.clock.set_text(f"{step * trip.scene.step:.1f} s   {state.speed:.1f} m/s   {status}")
        self._show_risks(plan)
        return []

    def _show_plan(self, plan: Plan | None) -> None:
        for artist in (self.plan, self.ghost, self.futures, self.ends):
            artist.set_visible(plan is not None)
        if plan:
            origin, ego, futures = self.trip.scene.start.position, plan.ego, plan.forecast.futures
            places = origin + np.asarray(ego.x + 1j * ego.y, complex)
            self.plan.set_segments([as_pairs(places)])
            last = vehicle.corners(places[-1], np.arctan2(ego.sin[-1], ego.cos[-1]))
            self.ghost.set_verts([as_pairs(last)])
            paths = origin + (futures.x + 1j * futures.y).astype(complex)
            paths = np.where(futures.x == FAR_AWAY, np.nan, paths).transpose(0, 2, 1)
            self.futures.set_segments(list(as_pairs(np.concatenate(paths[:PATHS_SHOWN]))))
            self.ends.set(markersize=3 if len(paths) > 1 else 9)
            self.futures.set(alpha=max(1 / len(paths), 0.1))
            self.ends.set_data(*as_pairs(paths[..., -1].ravel()).T)

    def _show_risks(self, plan: Plan | None) -> None:
        for level, (rule, label) in enumerate(zip(self.rules, self.labels, strict=True)):
            lines, colour = [rule.name, " "], BLACK
            if plan and plan.risks is not None:
                lines[0] += f" {plan.risks[level]:.2f} of {rule.threshold:g}"
                if rule.name in plan.giving_way:
                    cause, colour = plan.gave_way_to[rule.name], VERMILION
                    lines[1] = f"giving way to {cause}" if cause else "giving way"
            label.set(text=literal("\n".join(lines)), color=colour)
