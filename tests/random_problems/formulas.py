"""What the random simulators compute, for `xp` as NumPy or as jax.numpy.

Each value comes with the size of what was added up for it, which bounds its rounding.
"""

import jax
import numpy as np
import scipy.special

# The arguments of a term never pass this, in any policy of the box.
REACH = 2.0
JUMP_AT = 0.1


def _logsumexp(xp, t):
    return (scipy.special.logsumexp if xp is np else jax.nn.logsumexp)(3 * t, axis=-1) / 3


def _softplus(xp, t):
    return (np.log1p(np.exp(3 * t)) if xp is np else jax.nn.softplus(3 * t)).mean(-1)


def _x_log_x(xp, t):
    x = t + (REACH + 0.1)
    return (x * xp.log(x)).mean(-1)


# Functions of a vector, each with its largest slope in the maximum norm.
TERMS = {
    "squares": (lambda xp, t: (t**2).mean(-1), 2 * REACH),
    "abs": (lambda xp, t: xp.abs(t).mean(-1), 1),
    "maximum": (lambda xp, t: xp.abs(t).max(-1), 1),
    "linear": (lambda xp, t: t[..., 0], 1),
    "exp": (lambda xp, t: xp.exp(t).mean(-1), np.exp(REACH)),
    "logsumexp": (_logsumexp, 1),
    "softplus": (_softplus, 3),
    "x log x": (_x_log_x, 2.5),
    "wave": (lambda xp, t: xp.sin(5 * t).mean(-1) / 2, 2.5),
    "saddle": (lambda xp, t: t[..., 0] * t[..., 1], 2 * REACH),
    "tanh": (lambda xp, t: xp.tanh(3 * t).mean(-1), 3),
    "jump": (lambda xp, t: xp.where(t[..., 0] > JUMP_AT, 0.5, 0) + t[..., 1] / 2, np.inf),
    "unprovable": (lambda xp, t: xp.copysign(t, 1).mean(-1), 1),
}
# Functions of the offset from a well's centre, in widths. None is steeper than one.
WELLS = {
    "bell": lambda xp, z: xp.exp(-(z**2).sum(-1)),
    "cone": lambda xp, z: xp.maximum(1 - xp.abs(z).max(-1), 0),
    "rational": lambda xp, z: 1 / (1 + (z**2).sum(-1)),
}


def _wells(xp, form, numbers, x):
    if form.well is None:
        return []
    places = zip(numbers["centres"], numbers["widths"], strict=True)
    return [WELLS[form.well](xp, (x - centre) / width) for centre, width in places]


def _product(numbers, x, exponents):
    value = 1
    for axis, exponent in exponents:
        value = value * (x[..., axis] / numbers["unit"][axis]) ** exponent
    return value


def _term(xp, term, numbers, own, x, shift):
    if not isinstance(term, str):
        value = _product(numbers, x, term)
        return value, 2 * value
    t = (x - numbers["origin"]) / numbers["unit"] @ own["matrix"].T + own["offset"]
    t = t + xp.asarray(shift)[..., None] * own["sway"]
    function, slope = TERMS[term]
    if term == "jump":
        is_near = xp.abs(t[..., 0] - JUMP_AT) < 16 * numbers["eps"]
        return function(xp, t), xp.where(is_near, 1 / numbers["eps"], 2)
    return function(xp, t), 1 + slope


def output(xp, form, numbers, level, part, x, scenario):
    """One output of the simulator, before any hinge."""
    own = numbers["outputs"][level][part]
    shift, gain = (0.0, 1.0) if scenario is None else (scenario["shift"], scenario["gain"])
    total, size = own["base"], abs(own["base"])
    for term, its in zip(form.levels[level].parts[part], own["terms"], strict=True):
        value, its_size = _term(xp, term, numbers, its, x, shift)
        total = total + its["weight"] * gain * value
        size = size + abs(its["weight"] * gain) * its_size
    for number, well in enumerate(_wells(xp, form, numbers, x)):
        total, size = total - own["depths"][number] * well, size + abs(own["depths"][number])
    return own["scale"] * total, own["scale"] * size


def constraints(xp, form, numbers, x):
    """Two planes, a ball or a sum of products, and one that only the narrow well may meet."""
    own, found = numbers["constraints"], []
    for normal, through, room in zip(own["normals"], own["through"], own["room"], strict=True):
        terms = normal * ((x - through) / numbers["unit"])
        found.append((terms.sum(-1) - room, abs(terms).sum(-1) + abs(room)))
    if form.limit:
        curved = sum(_product(numbers, x, exponents) for exponents in form.limit)
    else:
        curved = (((x - own["middle"]) / numbers["unit"]) ** 2).mean(-1)
    found.append((own["side"] * (curved - own["bound"]), 2 * curved + abs(own["bound"])))
    found += [(own["rim"] - well, 1 + 0 * well) for well in _wells(xp, form, numbers, x)[:1]]
    return [own["scale"] * xp.stack(column, -1) for column in zip(*found, strict=True)]


def steepest(form, numbers, level, gain):
    """A true Lipschitz constant of every scenario's violation. Infinite if none is known."""
    if form.family == "powers":
        return np.inf
    shape, slopes = form.levels[level], []
    for terms, own in zip(shape.parts, numbers["outputs"][level], strict=True):
        slope = abs(own["depths"]) @ (1 / numbers["widths"].min(axis=1))
        for term, its in zip(terms, own["terms"], strict=True):
            rows = np.linalg.norm(its["matrix"] / numbers["unit"], axis=1)
            slope += abs(its["weight"]) * gain * TERMS[term][1] * rows.max()
        slopes.append(own["scale"] * slope)
    return max(slopes) if shape.part_weights is None else np.dot(shape.part_weights, slopes)
