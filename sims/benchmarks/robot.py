"""A unicycle that replans 15 controls among three walkers of uncertain velocity, and its peers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxrb as rb

HORIZON, PERIOD, FUTURES, TAIL = 15, 0.2, 64, 0.1
CLEARANCE, HALF_WIDTH, TOP_SPEED, TARGET = 0.6, 1.5, 1.5, np.array([10.0, 0.0])
LIMIT = np.full((HORIZON, 2), 1.5)
VELOCITIES, SPREAD = np.array([[0.0, 0.0], [0.0, 0.45], [-0.4, 0.0]]), 0.12
AHEAD = PERIOD * np.arange(1, HORIZON + 1)
RULEBOOK = rb.Rulebook(
    [
        rb.Rule("collision", rb.CVaR(TAIL)),
        rb.Rule("corridor", threshold=HALF_WIDTH),
        rb.Rule("speed", threshold=TOP_SPEED),
        rb.Rule("cost"),
    ]
)
# The peers end on their constraints give or take their tolerance, so they aim this far inside.
MARGIN = 1e-3


class World(NamedTuple):
    pose: Any = np.array([0.0, 0.0, 0.0, 1.0], "float32")
    """x, y, heading and speed."""
    walkers: Any = np.array([[2.5, 0.1], [5.0, -1.8], [8.0, 0.6]], "float32")

    def poses(self, controls: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda *x: (advance(*x),) * 2, self.pose, controls)[1]

    def __call__(self, controls: jax.Array, velocities: jax.Array) -> dict[str, jax.Array]:
        poses = self.poses(controls)
        offsets = poses[:, None, :2] - self.walkers - AHEAD[:, None, None] * velocities
        return {
            "collision": jnp.max(CLEARANCE - jnp.sqrt(1e-9 + jnp.sum(offsets**2, axis=-1))),
            "corridor": jnp.max(jnp.abs(poses[:, 1])),
            "speed": jnp.max(jnp.abs(poses[:, 3])),
            "cost": 0.1 * (jnp.sum((poses[:, :2] - TARGET) ** 2) + jnp.sum(controls**2)) / HORIZON,
        }

    def after(self, control: jax.Array) -> "World":
        return World(advance(self.pose, control), self.walkers + PERIOD * VELOCITIES)


def advance(pose: jax.Array, control: jax.Array) -> jax.Array:
    heading, speed = pose[2] + PERIOD * control[1], pose[3] + PERIOD * control[0]
    x, y = pose[:2] + PERIOD * speed * jnp.stack([jnp.cos(heading), jnp.sin(heading)])
    return jnp.stack([x, y, heading, speed])


def futures(seed: int, *shape: int) -> np.ndarray:
    noise = np.random.default_rng(seed).normal(size=(*shape, FUTURES, *VELOCITIES.shape))
    return (VELOCITIES + SPREAD * noise).astype("float32")


def replan(world: World, drawn: jax.Array, start: jax.Array, **options: Any) -> rb.Solution:
    box = {"lower": -LIMIT, "upper": LIMIT}
    return rb.minimise(world, RULEBOOK, start, scenarios=drawn, **box, **options)


@jax.jit
def risks(world: World, drawn: jax.Array, controls: jax.Array) -> jax.Array:
    controls = controls.reshape(LIMIT.shape)
    collision = rb.CVaR(TAIL)(jax.vmap(lambda x: world(controls, x)["collision"])(drawn))
    others = world(controls, drawn[0])
    return jnp.stack([collision, *(others[name] for name in RULEBOOK.names[1:])])


Planner = Callable[[World, np.ndarray, np.ndarray], np.ndarray]


def _rows(by_time: bool, world: World, drawn: jax.Array, controls: jax.Array) -> jax.Array:
    """The cost, then what must not be positive: whole rules, or the smooth ones at each time."""
    values = risks(world, drawn, controls) - RULEBOOK.thresholds
    if not by_time:
        return jnp.roll(values, 1)
    _, y, _, speed = world.poses(controls.reshape(LIMIT.shape)).T
    sides = (y - HALF_WIDTH, -y - HALF_WIDTH, speed - TOP_SPEED, -speed - TOP_SPEED)
    return jnp.concatenate([values[np.array([3, 0])], *sides])


def slsqp(by_time: bool, tolerance: float) -> Planner:
    rows = functools.partial(_rows, by_time)
    differentiate = jax.jacfwd if by_time else jax.jacrev
    functions = jax.jit(rows), jax.jit(differentiate(rows, argnums=2))

    def plan(world: World, drawn: np.ndarray, start: np.ndarray) -> np.ndarray:
        data = jax.device_put((world, drawn))
        values, slopes = (
            functools.lru_cache(1)(
                lambda key, f=f: np.asarray(f(*data, np.frombuffer(key).astype("float32")), float)
            )
            for f in functions
        )
        found = optimize.minimize(
            lambda x: values(x.tobytes())[0],
            start.ravel().astype(float),
            jac=lambda x: slopes(x.tobytes())[0].copy(),
            bounds=optimize.Bounds(-LIMIT.ravel(), LIMIT.ravel()),
            constraints={
                "type": "ineq",
                "fun": lambda x: -values(x.tobytes())[1:] - MARGIN,
                "jac": lambda x: -slopes(x.tobytes())[1:],
            },
            method="SLSQP",
            options={"ftol": tolerance},
        )
        return found.x.reshape(LIMIT.shape)

    return plan


def ipopt(tolerance: float) -> Callable[[], Planner]:
    """It makes a planner for each episode, on the CVaR's smooth form with exact Hessians."""
    import casadi as ca

    controls, cut, beyond = ca.SX.sym("u", 2, HORIZON), ca.SX.sym("t"), ca.SX.sym("z", FUTURES)
    pose, walkers, drawn = ca.SX.sym("s", 4), ca.SX.sym("p", 2, 3), ca.SX.sym("v", 2, 3 * FUTURES)
    # Positions are variables too, which keeps the derivatives sparse.
    places = ca.SX.sym("x", 2, HORIZON)
    place, heading, speed, links, limits = pose[:2], pose[2], pose[3], [], []
    for step in range(HORIZON):
        heading, speed = heading + PERIOD * controls[1, step], speed + PERIOD * controls[0, step]
        moved = place + PERIOD * speed * ca.vertcat(ca.cos(heading), ca.sin(heading))
        links.append((place := places[:, step]) - moved)
        offsets = place - ca.repmat(walkers, 1, FUTURES) - AHEAD[step] * drawn
        depths = CLEARANCE - ca.sqrt(1e-9 + ca.sum1(offsets**2))
        limits += [ca.vec(depths - cut - ca.kron(beyond.T, ca.DM.ones(1, 3)))]
        limits += [side * speed + MARGIN - TOP_SPEED for side in (-1, 1)]
        limits += [side * place[1] + MARGIN - HALF_WIDTH for side in (-1, 1)]
    limits.append(cut + ca.sum1(beyond) / (TAIL * FUTURES) + MARGIN)
    program = {
        "x": ca.veccat(controls, places, cut, beyond),
        "p": ca.veccat(pose, walkers, drawn),
        "f": 0.1 * (ca.sumsqr(places - TARGET) + ca.sumsqr(controls)) / HORIZON,
        "g": ca.vertcat(*links, *limits),
    }
    options = {"print_level": 0, "sb": "yes", "tol": tolerance, "max_iter": 200}
    options |= {"warm_start_init_point": "yes", "mu_init": 1e-4, "constr_viol_tol": MARGIN / 10}
    solver = ca.nlpsol("plan", "ipopt", program, {"ipopt": options, "print_time": False})
    free = np.full(2 * HORIZON + 1, np.inf)
    bounds = {
        "lbx": np.concatenate([-LIMIT.ravel(), -free, np.zeros(FUTURES)]),
        "ubx": np.concatenate([LIMIT.ravel(), free, np.full(FUTURES, np.inf)]),
        "lbg": np.where(np.arange(program["g"].numel()) < 2 * HORIZON, 0, -np.inf),
        "ubg": 0,
    }
    poses = jax.jit(World.poses)

    def plan(last: dict, world: World, drawn: np.ndarray, start: np.ndarray) -> np.ndarray:
        guess = start, np.asarray(poses(world, start))[:, :2], last["x"][4 * HORIZON :]
        duals = {f"{name}0": last[name] for name in ("lam_x", "lam_g") if name in last}
        numbers = np.concatenate([np.ravel(x) for x in (*world, drawn)])
        found = solver(x0=np.concatenate(list(map(np.ravel, guess))), p=numbers, **bounds, **duals)
        last.update({name: x.full().ravel() for name, x in found.items()})
        return last["x"][: 2 * HORIZON].reshape(LIMIT.shape)

    return lambda: functools.partial(plan, {"x": np.zeros(program["x"].numel())})
