"""Every number of the highway merge, in SI units, with the paper's values as defaults."""

import dataclasses
import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxrb import InputError
from jaxrb._common import checks
from jaxrb._files.text import error_at, read_text
from jaxrb._files.toml import line_of, parse_toml

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Table = TypeVar("Table", bound="DataclassInstance")
Range = tuple[float, float]
Corner = tuple[float, ...] | None
FORMAT_VERSION = 1


def _signed(default: object = dataclasses.MISSING) -> Any:
    return field(default=default, metadata={"minimum": -math.inf})


def _positive(default: object = dataclasses.MISSING) -> Any:
    return field(default=default, metadata={"positive": True})


@dataclass(frozen=True)
class Time:
    horizon: float = _positive(5.0)
    step: float = _positive(0.1)


@dataclass(frozen=True)
class Road:
    lane_width: float = _positive(3.6)


@dataclass(frozen=True)
class BoundaryStates:
    """Boundary states of the rear axle. `end_y` defaults to the target lane's centre."""

    start_x: float = _signed(0.0)
    start_y: float = _signed(0.0)
    start_heading: float = _signed(0.0)
    start_speed: float = _positive(15.0)
    end_x: float = _signed(65.0)
    end_y: float | None = _signed(None)
    end_heading: float = _signed(0.0)
    end_speed: float = _positive(15.0)
    degree: int = field(default=7, metadata={"minimum": 4, "maximum": 50})


@dataclass(frozen=True)
class Vehicle:
    length: float = _positive(4.5)
    width: float = _positive(2.0)
    wheelbase: float = _positive(2.8)
    centre_offset: float = _signed(1.25)


@dataclass(frozen=True)
class Limits:
    speed: float = _positive(25.0)
    acceleration: float = _positive(6.0)
    braking: float = _positive(8.0)
    curvature: float = _positive(0.25)
    steering: float = field(default=0.5, metadata={"positive": True, "maximum": 1.57})


@dataclass(frozen=True)
class Safety:
    clearance: float = 0.0
    headway: float = 3.0


@dataclass(frozen=True)
class Comfort:
    acceleration: float = _positive(1.5)
    braking: float = _positive(3.0)
    curvature: float = _positive(0.15)
    curvature_weight: float = 1.0


@dataclass(frozen=True)
class Mode:
    """One kind of driver: how common it is, and the ranges its traits are drawn from."""

    probability: float
    delay: Range
    gap_gain: Range
    speed_gain: Range


@dataclass(frozen=True, kw_only=True)
class Driver:
    position: float = _signed()
    speed: float = 15.0
    position_std: float = 1.0
    speed_std: float = 0.5
    max_acceleration: float
    max_braking: float
    disturbance_std: float = 0.5
    disturbance_range: Range = _signed((-1.5, 1.0))
    standstill_gap: float = 5.0
    headway: Range = (1.0, 1.6)
    prompt: Mode
    delayed: Mode
    weak: Mode
    nonresponsive: Mode

    @property
    def modes(self) -> tuple[Mode, ...]:
        return self.prompt, self.delayed, self.weak, self.nonresponsive


@dataclass(frozen=True)
class Level:
    threshold: float
    lipschitz: float | None = None
    slack: float = field(default=0.0, kw_only=True)


@dataclass(frozen=True)
class TailLevel(Level):
    tail: float = field(default=0.1, metadata={"positive": True, "maximum": 1})


@dataclass(frozen=True)
class Rules:
    collision: TailLevel = TailLevel(0.015, tail=0.05)
    rear_braking: TailLevel = TailLevel(2.75)
    headway: TailLevel = TailLevel(2.0)
    comfort: Level = Level(0.0)


@dataclass(frozen=True)
class Sampling:
    count: int = field(default=200, metadata={"minimum": 1, "maximum": checks.MAX_SCENARIOS})


@dataclass(frozen=True)
class Box:
    """Where the free control points may lie: a kind of box, or two corners in a policy's order."""

    kind: str | None = field(default=None, metadata={"choices": ("fitted", "constant_speed")})
    lower: Corner = None
    upper: Corner = None


_QUICK, _SLOW, _NONE = (0.2, 0.5), (0.8, 1.5), (0.0, 0.0)
_FRONT = Driver(
    position=45.0,
    max_acceleration=1.0,
    max_braking=3.0,
    prompt=Mode(0.3, _QUICK, (0.0125, 0.0375), (0.05, 0.1)),
    delayed=Mode(0.2, _SLOW, (0.0125, 0.0375), (0.05, 0.1)),
    weak=Mode(0.2, _QUICK, (0.003125, 0.009375), (0.0125, 0.025)),
    nonresponsive=Mode(0.3, _QUICK, _NONE, _NONE),
)
_REAR = Driver(
    position=-35.0,
    max_acceleration=2.0,
    max_braking=6.0,
    prompt=Mode(0.45, _QUICK, (0.05, 0.15), (0.2, 0.4)),
    delayed=Mode(0.25, _SLOW, (0.05, 0.15), (0.2, 0.4)),
    weak=Mode(0.2, _QUICK, (0.0125, 0.0375), (0.05, 0.1)),
    nonresponsive=Mode(0.1, _QUICK, _NONE, _NONE),
)


@dataclass(frozen=True)
class MergeConfig:
    """The merge's parameters. Each field is a table of the TOML form.

    >>> MergeConfig().updated({"rear": {"position": -20}}).rear.position
    -20.0
    """

    time: Time = Time()
    road: Road = Road()
    ego: BoundaryStates = BoundaryStates()
    vehicle: Vehicle = Vehicle()
    limits: Limits = Limits()
    safety: Safety = Safety()
    comfort: Comfort = Comfort()
    front: Driver = _FRONT
    rear: Driver = _REAR
    rules: Rules = Rules()
    scenarios: Sampling = Sampling()
    box: Box = Box()

    def __post_init__(self) -> None:
        _check_fields(self, "")
        steps = self.time.horizon / self.time.step
        if steps > checks.MAX_STEPS or not math.isclose(steps, max(round(steps), 1)):
            raise _BadKey(
                "time.step",
                f"time.horizon / time.step must be a whole number of at most "
                f"{checks.MAX_STEPS:,} steps, got {self.time.horizon} / {self.time.step}",
            )
        if self.ego.end_x <= self.ego.start_x:
            raise _BadKey(
                "ego.end_x",
                f"ego.end_x must exceed ego.start_x ({self.ego.start_x}), got {self.ego.end_x}",
            )
        for side in ("front", "rear"):
            total = sum(mode.probability for mode in getattr(self, side).modes)
            if not math.isclose(total, 1, abs_tol=1e-6):
                raise _BadKey(side, f"{side}'s mode probabilities must sum to 1, got {total:g}")
        _check_corners(self.box, self.ego.degree)

    @property
    def steps(self) -> int:
        return round(self.time.horizon / self.time.step)

    def updated(self, changes: dict[str, Any]) -> "MergeConfig":
        """A copy with the values of a nested dictionary, laid out as the TOML form is."""
        return _updated(self, changes, "")

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "MergeConfig":
        """Read a case file. A key that is left out keeps the paper's value."""
        text = read_text(path, checks.MAX_CASE_BYTES, "a case")
        changes = parse_toml(text, path)
        version = changes.pop("version", FORMAT_VERSION)
        if not isinstance(version, int | float):
            problem = f"version must be a number, got {version!r}"
            raise error_at(path, line_of(text, "version"), problem)
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version!r}; this jaxrb reads {FORMAT_VERSION}"
            )
        try:
            return cls().updated(changes)
        except _BadKey as error:
            raise error_at(path, line_of(text, error.key), error) from None


class _BadKey(InputError):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key

    def __reduce__(self) -> tuple[object, ...]:
        # By default an exception is rebuilt from `args`, which lack the key.
        return type(self), (self.key, *self.args), vars(self)


def _check_corners(box: Box, degree: int) -> None:
    corners = {"box.lower": box.lower, "box.upper": box.upper}
    given = {key: corner for key, corner in corners.items() if corner is not None}
    for key, corner in given.items():
        if box.kind is not None:
            raise _BadKey(key, f"set either {key} or box.kind, which is {box.kind!r}, not both")
        if len(given) == 1:
            raise _BadKey(key, f"box.lower and box.upper go together, got only {key}")
        if len(corner) != 2 * (degree - 3):
            raise _BadKey(
                key,
                f"{key} must hold {2 * (degree - 3)} numbers, x2 to y{degree - 2}, "
                f"for ego.degree {degree}, got {len(corner)}",
            )
    for index, (low, high) in enumerate(zip(*given.values(), strict=True)):
        if low > high:
            name = f"{'xy'[index % 2]}{index // 2 + 2}"
            raise _BadKey("box.lower", f"box.lower exceeds box.upper at {name}: {low} > {high}")


def _updated(table: Table, changes: object, prefix: str) -> Table:
    if not isinstance(changes, dict):
        raise _BadKey(prefix[:-1], f"{prefix[:-1] or 'changes'} must be a table, got {changes!r}")
    fields = {prefix + entry.name: entry for entry in dataclasses.fields(table)}
    values = {}
    for name, value in changes.items():
        try:
            key = checks.one_of("key", f"{prefix}{name}", fields)
        except InputError as error:
            raise _BadKey(f"{prefix}{name}", str(error)) from None
        current = getattr(table, name)
        nested = dataclasses.is_dataclass(current)
        values[name] = (
            _updated(current, value, key + ".") if nested else _checked(fields[key], key, value)
        )
    return dataclasses.replace(table, **values)


def _check_fields(table: "DataclassInstance", prefix: str) -> None:
    for entry in dataclasses.fields(table):
        value = getattr(table, entry.name)
        if not dataclasses.is_dataclass(entry.type):
            _checked(entry, prefix + entry.name, value)
        elif isinstance(entry.type, type) and isinstance(value, entry.type):
            _check_fields(value, f"{prefix}{entry.name}.")
        else:
            raise InputError(
                f"{prefix}{entry.name} must be a config table, got {value!r}; "
                "MergeConfig().updated({...}) takes dictionaries"
            )


def _checked(entry: dataclasses.Field[object], key: str, value: object) -> object:
    minimum, maximum = entry.metadata.get("minimum", 0), entry.metadata.get("maximum", math.inf)
    try:
        if value is None and entry.default is None:
            return None
        if "choices" in entry.metadata:
            return checks.one_of(key, value, entry.metadata["choices"])
        if entry.type == Corner:
            numbers = np.asarray(value).tolist() if hasattr(value, "dtype") else value
            if not isinstance(numbers, list | tuple):
                raise InputError(f"{key} must be a list [x2, y2, x3, ...], got {value!r}")
            return tuple(checks.finite_number(f"each entry of {key}", x) for x in numbers)
        if entry.type is int:
            return checks.whole_number(key, value, minimum=minimum, maximum=maximum)
        if entry.type == Range:
            if not isinstance(value, list | tuple) or len(value) != 2:
                raise InputError(f"{key} must be a range [low, high], got {value!r}")
            low = checks.finite_number(key, value[0], minimum=minimum)
            return low, checks.finite_number(f"the upper end of {key}", value[1], minimum=low)
        number = checks.finite_number(key, value, minimum=minimum)
        if number > maximum or (entry.metadata.get("positive") and number == 0):
            allowed = "be positive" if maximum == math.inf else f"lie in (0, {maximum}]"
            raise InputError(f"{key} must {allowed}, got {value}")
        return number
    except InputError as error:
        raise _BadKey(key, str(error)) from None
