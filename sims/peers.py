"""MAiNGO and cvxpy, for processes that import neither JAX nor jaxrb."""

import json
import math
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


def maingo(path: str, tolerance: float, seconds: float) -> dict[str, float]:
    import maingopy as m

    problem = json.loads(Path(path).read_text())
    cost, limits, size = problem["cost"], problem["constraints"], len(problem["lower"])
    bounds = list(zip(problem["lower"], problem["upper"], strict=True))
    # CVaR gets its quantile as a variable, and each maximum one that lies above its pieces.
    is_sampled = len(cost["numbers"]) > 1
    more = 1 if is_sampled else len(cost["terms"])

    class Model(m.MAiNGOmodel):
        def get_variables(self) -> list[Any]:
            ranges = bounds + [cost["range"]] * more
            return [m.OptimizationVariable(m.Bounds(*pair), m.VT_CONTINUOUS) for pair in ranges]

        def get_initial_point(self) -> list[float]:
            return problem["start"] + cost["range"][1:] * more

        def evaluate(self, x: Any) -> Any:
            found, rows = m.EvaluationContainer(), []
            runs = [_evaluated(cost, x, numbers) for numbers in cost["numbers"]]
            if is_sampled:
                beyond = sum(m.max(run[cost["root"]] - x[size], 0.0) for run in runs)
                found.objective = x[size] + beyond / cost["tail"]
            else:
                found.objective = (
                    sum(x[size + k] for k in range(more)) if more else runs[0][cost["root"]]
                )
            for k, pieces in enumerate(cost["terms"]):
                rows += [a * runs[0][node] + b - x[size + k] for node, a, b in pieces]
            if limits:
                values = _evaluated(limits, x, limits["numbers"][0])
                rows += [values[node] for node, _, _ in limits["terms"][0]]
            found.ineq = [row for row in rows if not isinstance(row, float)]
            return found

    model = Model()
    solver = m.MAiNGO(model)
    options = {"epsilonA": tolerance, "epsilonR": 1e-9, "maxTime": max(math.ceil(seconds), 10)}
    options |= {"loggingDestination": m.LOGGING_NONE, "writeResultFile": False}
    if more:
        # Faster than its defaults on these.
        options |= {"BAB_alwaysSolveObbt": 0, "PRE_maxLocalSearches": 1}
    for name, value in options.items():
        solver.set_option(name, value)
    solver.solve()
    return {"value": solver.get_objective_value(), "gap": solver.get_final_abs_gap()}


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
    pushes, path_ = (
        cp.Variable((steps, 2), bounds=[-2, 2]),
        cp.Variable((steps, 2), bounds=[-99, 99]),
    )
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
