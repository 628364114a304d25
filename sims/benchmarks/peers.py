"""MAiNGO and cvxpy, for processes that import neither JAX nor jaxrb."""

import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def _evaluated(function: dict[str, Any], variables: Any, numbers: list[float]) -> list[Any]:
    """A function of `bench_maingo.exported` in one scenario, as MAiNGO's expressions."""
    import maingopy as m

    unary = {"abs": m.fabs, "square": m.sqr, "inv": m.inv, "sqrt": m.sqrt}
    unary |= {"exp": m.exp, "log": m.log, "sin": m.sin, "cos": m.cos}
    known = {"abs": abs, "square": np.square, "inv": np.reciprocal, "sqrt": np.sqrt}
    values: list[Any] = []
    for name, operands, floor in function["steps"]:
        x = [values[i] if i >= 0 else numbers[~i] for i in operands] if name != "input" else []
        if floor is not None and not isinstance(x[0], float):
            # It tells MAiNGO what our own bounds know of the operand of a root or a reciprocal.
            x[0] = m.lb_func(x[0], floor) if floor > 0 else m.pos(x[0])
        if name == "input":
            value = variables[operands[0]]
        elif name == "linear":
            value = sum((w * term for w, term in zip(x[1::2], x[2::2], strict=True) if w), x[0])
        elif name in ("max", "min"):
            is_known = all(isinstance(term, float) for term in x)
            value = {"max": max, "min": min}[name](x) if is_known else getattr(m, name)(*x)
        elif name == "pick":
            value = x[1 + int(x[0])]
        elif name == "multiply":
            value = x[0] * x[1]
        elif name == "norm":
            value = m.sqrt(sum(term**2 if isinstance(term, float) else m.sqr(term) for term in x))
        elif name == "same":
            value = x[0]
        elif name == "power":
            value = m.pow(x[0], int(x[1])) if x[1] == int(x[1]) else m.pow(x[0], x[1])
        elif isinstance(x[0], float):
            value = float(known[name](x[0]))
        else:
            value = unary[name](x[0])
        values.append(value)
    return values


def _solved(
    ranges: list[Any], start: list[float], evaluate: Callable[[Any], Any], **options: float
) -> dict[str, Any]:
    """`evaluate(variables)` gives the objective, and the expressions that must be <= 0."""
    import maingopy as m

    class Model(m.MAiNGOmodel):
        def get_variables(self) -> list[Any]:
            return [m.OptimizationVariable(m.Bounds(*pair), m.VT_CONTINUOUS) for pair in ranges]

        def get_initial_point(self) -> list[float]:
            return start

        def evaluate(self, x: Any) -> Any:
            found = m.EvaluationContainer()
            found.objective, found.ineq = evaluate(x)
            return found

    model = Model()
    solver = m.MAiNGO(model)
    quiet = {"loggingDestination": m.LOGGING_NONE, "writeResultFile": False}
    for name, value in (options | quiet | {"epsilonR": 1e-9}).items():
        solver.set_option(name, value)
    solver.solve()
    value, gap = solver.get_objective_value(), solver.get_final_abs_gap()
    return {"value": value, "gap": gap, "point": solver.get_solution_point()}


def maingo(path: str, tolerance: float, seconds: float) -> dict[str, Any]:
    problem = json.loads(Path(path).read_text())
    options = {"epsilonA": tolerance, "maxTime": max(math.ceil(seconds), 10)}
    if "comfort" in problem:
        evaluate, more = functools.partial(_comfort, problem["comfort"]), [[0.0, 10.0]] * 2
    else:
        evaluate = functools.partial(_from_tapes, problem["cost"], problem["constraints"])
        more = [problem["cost"]["range"]] * (len(problem["cost"]["numbers"]) > 1)
    if more:
        # Faster than its defaults on these.
        options |= {"BAB_alwaysSolveObbt": 0, "PRE_maxLocalSearches": 1}
    ranges = [*zip(problem["lower"], problem["upper"], strict=True), *more]
    return _solved(ranges, problem["start"] + [most for _, most in more], evaluate, **options)


def _from_tapes(cost: dict[str, Any], limits: dict[str, Any] | None, x: Any) -> tuple[Any, list]:
    """With scenarios, the last variable is CVaR's quantile."""
    import maingopy as m

    runs = [_evaluated(cost, x, numbers)[cost["root"]] for numbers in cost["numbers"]]
    objective, rows = runs[0], []
    if len(runs) > 1:
        objective = x[-1] + sum(m.max(run - x[-1], 0.0) for run in runs) / cost["tail"]
    if limits:
        values = _evaluated(limits, x, limits["numbers"][0])
        rows = [values[node] for node in limits["pieces"] if not isinstance(values[node], float)]
    return objective, rows


def _comfort(data: dict[str, Any], variables: Any) -> tuple[Any, list]:
    """Simplified for a car that drives forwards. The last two variables lie above the maxima."""
    import maingopy as m

    *free, effort, bend = variables
    ends, rows = data["ends"], []
    x, y = ([ends[0][i], ends[1][i], *free[i::2], ends[2][i], ends[3][i]] for i in range(2))
    for bases in zip(data["speeds"], data["accelerations"], strict=True):
        vx, ax, vy, ay = (
            sum(weight * point for weight, point in zip(basis, points, strict=True) if weight)
            for points in (x, y)
            for basis in bases
        )
        vx = vx if isinstance(vx, float) else m.lb_func(vx, 1.0)
        tangent = vy / vx
        if isinstance(tangent, float):
            secant, cubed, square = math.hypot(1, tangent), math.hypot(1, tangent) ** 3, vx**2
        else:
            secant = m.sqrt(1 + m.sqr(tangent))
            cubed, square = m.pow(secant, 3), m.sqr(vx)
        push = (ax + tangent * ay) / secant
        turn = (ay - tangent * ax) / (square * cubed) / data["curvature"]
        rows += [push / data["acceleration"] - 1 - effort, -push / data["braking"] - 1 - effort]
        rows += [turn - 1 - bend, -turn - 1 - bend]
    return effort + data["curvature_weight"] * bend, rows


def corridor(path: str) -> float:
    """The least fuel of a double integrator that stays between walls and ends near its goal."""
    import cvxpy as cp

    data = np.load(path)
    winds, (wall, goal) = data["winds"], data["thresholds"][:2]
    count, steps, _ = winds.shape
    dt, rank = 5 / steps, np.arange(steps)
    response = dt**2 * np.maximum(rank[:, None] - rank + 1, 0)
    floor = 2.0 * ((dt * (rank + 1) > 1.9) & (dt * (rank + 1) < 3.1)) - 1
    drift = response @ winds
    pushes = cp.Variable((steps, 2), bounds=[-2, 2])
    path_ = cp.Variable((steps, 2), bounds=[-99, 99])
    heights = cp.reshape(path_[:, 1], (1, steps), order="C") + drift[..., 1]
    ends = cp.reshape(path_[-1], (1, 2), order="C") + drift[:, -1] - np.array([[4.0, 0.0]])
    outside = cp.pos(cp.max(cp.maximum(floor[None] - heights, heights - 2), axis=1))
    tail = count // 10
    limits = [
        path_ == response @ pushes,
        cp.sum_largest(outside, tail) <= tail * wall,
        cp.sum_largest(cp.max(cp.abs(ends), axis=1), tail) <= tail * goal,
    ]
    return float(cp.Problem(cp.Minimize(dt * cp.sum(cp.abs(pushes))), limits).solve("HIGHS"))


def battery(path: str) -> list[float]:
    """The least risk of each of a home battery's four rules, under ceilings on those above it."""
    import cvxpy as cp

    data = np.load(path)
    load, price, ceilings = data["load"], data["price"], data["ceilings"]
    days, hours = load.shape
    charging, draining = (cp.Variable(hours, bounds=[0, 3]) for _ in range(2))
    bought = load + cp.reshape(charging - draining, (1, hours), order="C")
    stored = 5 + cp.cumsum(0.95 * charging - draining / 0.95)
    bills = cp.sum(cp.multiply(price, 0.3 * bought + 0.7 * cp.pos(bought)), axis=1)
    risks = [
        cp.sum_largest(cp.max(bought, axis=1), days // 20) / (days // 20),
        cp.sum(cp.neg(bought)) / days,
        cp.sum_largest(bills, days // 5) / (days // 5),
        cp.sum_squares(charging) + cp.sum_squares(draining),
    ]
    limits, optima = [stored >= 1, stored <= 10, stored[-1] >= 5], []
    for risk, ceiling in zip(risks, ceilings, strict=True):
        optima.append(float(cp.Problem(cp.Minimize(risk), limits).solve("CLARABEL")))
        limits.append(risk <= ceiling)
    return optima
