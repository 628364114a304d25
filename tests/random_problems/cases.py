"""The numbers of a random problem: its box, wells, constraints, weights and rules."""

import itertools

import jax
import numpy as np

from tests.random_problems import formulas, truth
from tests.random_problems.forms import form_of, pick

NAMES = "safety", "comfort", "energy", "time"
# Weights are whole twentieths, so that they often tie with a tail.
TWENTIETHS = 20


class Case:
    """`lower`, `upper`, `cover` and `start` are as the user states them; `box` and `region` hold
    the policies that those stand for. The first well is the narrow one."""

    def __init__(self, seed):
        self.seed, self.form, self.rng = seed, form_of(seed), np.random.default_rng([seed, 2])
        self.features = set(_features_of(self.form))
        self.numbers = {"eps": float(np.finfo(self.form.dtype).eps)}
        self._draw_box()
        self._draw_wells()
        self._draw_cover()
        self._draw_scenarios()
        self._draw_outputs()
        self._draw_constraints()
        self.numbers = jax.tree.map(self.held, self.numbers)
        self._draw_order()
        self._draw_rules()
        self._draw_start()

    def has(self, feature, chance):
        if found := self.rng.random() < chance:
            self.features.add(feature)
        return found

    def one_of(self, topic, *choices):
        choice = pick(self.rng, *choices)
        self.features.add(f"{topic}: {choice}")
        return choice

    def held(self, values):
        """The nearest numbers of the working precision."""
        return np.asarray(values, self.form.dtype).astype(float)

    def policies_between(self, lower, upper):
        """The corners of the policies in a box that the user states."""
        whole = self.integers
        return (
            self.held(np.where(whole, np.ceil(lower), lower)),
            self.held(np.where(whole, np.floor(upper), upper)),
        )

    def nearest(self, points):
        """The nearest policies of the box."""
        return self.held(np.clip(np.where(self.integers, np.rint(points), points), *self.box))

    def sample(self, count, rng):
        (lower, upper), shares = self.box, rng.random((count, self.form.size))
        if self.form.family == "powers":
            return self.nearest(lower * (upper / lower) ** shares)
        return self.nearest(lower + (upper - lower) * shares)

    def _draw_box(self):
        rng, size = self.rng, self.form.size
        unit = rng.uniform(0.5, 2, size)
        if self.has("odd units of variables", 0.25):
            unit *= 10.0 ** rng.choice([-7, -3, 4, 8], pick(rng, 1, size))
        self.integers = np.zeros(size, bool)
        if self.has("integers", 0.3):
            self.integers[rng.choice(size, rng.integers(1, min(size, 3) + 1))] = True
        unit = np.where(self.integers, rng.choice([1, 2, 5, 40], size), unit)
        origin = unit * rng.choice([0, 1, -1, 0.3, 2.7], size)
        if self.form.family == "powers":
            span = rng.choice([3, 10, 100], size)
            lower, upper = unit / span, unit * span
        else:
            origin += 1000 * unit * self.has("box far from zero", 0.08)
            origin = np.where(self.integers, np.rint(origin), origin)
            lower, upper = origin - unit, origin + unit
        self.numbers |= {"origin": origin, "unit": unit}
        self.lower, self.upper = lower, upper
        self.box = self.policies_between(lower, upper)
        is_fractional = self.integers.any() and self.has("fractional bounds", 0.5)
        beyond = is_fractional * rng.uniform(0.1, 0.9, (2, size))
        self.lower = np.where(self.integers, self.box[0] - beyond[0], lower)
        self.upper = np.where(self.integers, self.box[1] + beyond[1], upper)
        self.pin = None
        if self.has("pinned variable", 0.35 if size > 1 else 0.03):
            axis = self.pin = rng.integers(size)
            place = self.sample(1, rng)[0, axis] * (1 + 1e-7 * rng.uniform(-1, 1))
            self.lower[axis] = self.upper[axis] = np.rint(place) if self.integers[axis] else place
        self.box = self.policies_between(self.lower, self.upper)

    def _draw_wells(self):
        rng, form = self.rng, self.form
        centres, lengths = self.sample(2, rng), self.numbers["unit"]
        if form.family == "powers":
            centres = lengths = self.nearest(np.sqrt(centres * lengths))
        self.face = None
        if self.has("well on a face", 0.3):
            axis, side = self.face = rng.integers(form.size), rng.integers(2)
            centres[0, axis] = self.box[side][axis]
        # Lipschitz bounds say nothing beside a well that is too steep.
        narrow = pick(rng, 0.1, 0.03, 0.01) if form.is_black_box else pick(rng, 0.03, 3e-3, 4e-4)
        widths = np.array([[narrow], [pick(rng, 0.05, 0.15)]]) * lengths
        self.numbers |= {"centres": centres, "widths": widths}

    def _draw_cover(self):
        self.cover, self.region = None, tuple(corner[None] for corner in self.box)
        if not self.has("cover", 0.2):
            return
        rng, (count, size) = self.rng, (self.rng.integers(1, 4), self.form.size)
        inner = self.sample(count, rng)
        if rng.random() < 0.7:
            inner[-1] = self.numbers["centres"][0]
        # Some faces go through the well, and some are those of the box.
        lengths = rng.choice([0, 0.1, 0.3, 0.3, 1], (2, count, size)) * (self.upper - self.lower)
        corners = inner - lengths[0], inner + lengths[1]
        self.cover = tuple(np.clip(corner, self.lower, self.upper) for corner in corners)
        self.region = self.policies_between(*self.cover)

    def _draw_scenarios(self):
        rng, count = self.rng, self.form.scenarios
        self.scenarios, self.counts = None, np.ones(max(count, 1), int)
        self.eps, self.weights_as = self.numbers["eps"], None
        if count:
            shift, gain = rng.uniform(-1, 1, count), rng.uniform(0.6, 1.4, count)
            self.scenarios = {"shift": self.held(shift), "gain": self.held(gain)}
        if not self.form.is_weighted:
            return
        self.counts = rng.multinomial(TWENTIETHS, rng.dirichlet(np.ones(count)))
        if not self.counts.all():
            self.features.add("weights of zero")
            self.scenarios["gain"][self.counts == 0] = 1000.0
        self.weights_as = self.one_of("weights", "list", "counts", "float32", "Series")
        if self.weights_as == "float32":
            self.eps = float(np.finfo("float32").eps)

    def _draw_outputs(self):
        rng, levels = self.rng, self.form.levels
        self.scales = np.ones(len(levels))
        if self.has("odd units of risks", 0.25):
            self.scales *= 10.0 ** rng.choice([-9, -4, 5, 9], pick(rng, 1, len(levels)))
        is_signed = self.form.family == "powers" and self.has("negative products", 0.4)
        self.numbers["outputs"] = [
            [self._drawn_output(terms, scale, is_signed) for terms in level.parts]
            for level, scale in zip(levels, self.scales, strict=True)
        ]
        points = np.concatenate([self.numbers["centres"], self.sample(100, rng)])
        is_good_on_top = False
        for level, outputs in enumerate(self.numbers["outputs"]):
            # A well that is good for one rule may be bad for the next.
            gains = [pick(rng, 1, 1, 1, 0.02, 0.2, None, -1), pick(rng, 0.4, 0.1, None, -1)]
            is_good_on_top = gains[0] == 1 if level == 0 else is_good_on_top
            if self.form.well and is_good_on_top and gains[0] == -1:
                self.features.add("the well costs a lower rule")
            for part, own in enumerate(outputs):
                values, _ = formulas.output(np, self.form, self.numbers, level, part, points, None)
                values /= own["scale"]
                if levels[level].is_hinged:
                    own["base"] = pick(rng, -np.median(values), 0.3 - values.min())
                for well, gain in enumerate(gains if self.form.well else ()):
                    if gain is not None:
                        own["depths"][well] = gain + (gain > 0) * (values[well] - values.min())

    def _drawn_output(self, terms, scale, is_signed):
        rng, size = self.rng, self.form.size
        rows, drawn = size + 1 + size // 2, []
        for _ in terms:
            matrix = rng.normal(size=(rows, size))
            drawn.append(
                {
                    "matrix": matrix / np.abs(matrix).sum(axis=1, keepdims=True),
                    "offset": rng.uniform(-0.6, 0.6, rows),
                    "sway": rng.uniform(-0.3, 0.3, rows),
                    "weight": rng.uniform(0.3, 1) * (pick(rng, 1, 1, -0.2) if is_signed else 1),
                }
            )
        return {"terms": drawn, "base": pick(rng, 0, 2, -1), "depths": np.zeros(2), "scale": scale}

    def _draw_constraints(self):
        if not self.form.has_constraints:
            return
        rng, size, well = self.rng, self.form.size, self.numbers["centres"][0]
        own = self.numbers["constraints"] = {
            "normals": rng.normal(size=(2, size)),
            "through": np.array([well, well]),
            "room": rng.uniform(0.1, 2, 2),
            "middle": self.sample(1, rng)[0],
            "side": 1.0,
            "bound": 0.0,
            "rim": -1.0,
            "scale": 1.0,
        }
        at_the_well = formulas.constraints(np, self.form, self.numbers, well)[0][2]
        is_outside = self.form.family != "convex" and rng.random() < 0.3
        own["side"], own["bound"] = (-1, at_the_well / 2) if is_outside else (1, at_the_well * 1.5)
        own["scale"] = pick(rng, 1e-8, 1e7) if self.has("odd units of constraints", 0.2) else 1.0
        kinds = ["loose", "loose", "tight at the well", "tight at the well", "slab", "impossible"]
        kinds += ["only the well"] * bool(self.form.well)
        kinds += ["tight at the pin"] * 8 * (self.pin is not None)
        kinds += ["tight on the face"] * 4 * (self.face is not None)
        kind = self.one_of("constraints", *kinds)
        if kind.startswith("tight"):
            own["room"][0] = 0
        if kind == "tight at the pin":
            own["normals"][0] = np.eye(size)[self.pin] * pick(rng, -1, 1)
        elif kind == "tight on the face":
            own["normals"][0] = np.eye(size)[self.face[0]] * (1 - 2 * self.face[1])
        elif kind in ("slab", "impossible"):
            own["normals"][1] = -own["normals"][0]
            own["room"][:] = pick(rng, 1e-4, 1e-2) * (1 if kind == "slab" else -1)
        elif kind == "only the well":
            own["rim"] = 0.5

    def _draw_order(self):
        """Of rules by their place in the listing. `names` are then by level."""
        rng, count = self.rng, len(self.form.levels)
        self.listing = [str(name) for name in rng.permutation(NAMES)[:count]]
        self.ranks, self.priorities = [[place] for place in range(count)], None
        pairs = list(itertools.pairwise(range(count)))
        if count > 1 and self.has("priorities", 0.6):
            self.ranks = [[int(place)] for place in rng.permutation(count)]
            if self.has("equal ranks", 0.4):
                first = rng.integers(count - 1)
                self.ranks[first] += self.ranks.pop(first + 1)
            chance = 0.5 if self.has("partial order", 0.5) else 1
            pairs = self.priorities = [
                (pick(rng, *higher), pick(rng, *lower))
                for higher, lower in itertools.combinations(self.ranks, 2)
                if rng.random() < chance
            ]
        self.names = [self.listing[place] for place in truth.refined(self.ranks, pairs)]

    def _draw_rules(self):
        rng, levels = self.rng, self.form.levels
        points = np.concatenate([self.numbers["centres"][:1], self.sample(200, rng)])
        self.thresholds = np.zeros(len(levels))
        for level, risks in enumerate(truth.risks_of(self, points)[0].T):
            choices = [np.quantile(risks, rng.uniform(0.05, 0.7))] * 2 * (level < len(levels) - 1)
            choices += [(risks[0] + risks[1:].min()) / 2, risks[0]]
            choices += [risks.min() - self.scales[level] * pick(rng, 0.1, 1, 3, 10)] * 4
            self.thresholds[level] = pick(rng, *choices, *[0] * 6 * levels[level].is_hinged)

        def amounts(feature, chance):
            drawn = self.scales * rng.choice([0, 0.003, 0.03, 0.3], len(levels))
            return drawn * (drawn.any() and self.has(feature, chance))

        self.slack, self.errors = amounts("slack", 0.35), amounts("error", 0.25)
        self.errors_are_estimated = bool(self.errors.any() and self.has("estimated error", 0.2))
        self.constants = [None] * len(levels)
        if self.has("given constants", 0.85):
            for number, level in enumerate(levels):
                slope = formulas.steepest(self.form, self.numbers, number, gain=1.4)
                if slope < np.inf:
                    self.constants[number] = float(slope * truth.steepness(level))

    def _draw_start(self):
        rng = self.rng
        kind = self.one_of("start", "none", "none", "inside", "in the wide well", "just outside")
        self.start = None if kind == "none" else self.sample(1, rng)[0]
        if kind == "in the wide well":
            self.start = self.numbers["centres"][1].copy()
        elif kind == "just outside":
            axis, side = rng.integers(self.form.size), pick(rng, -1, 1)
            bound = (self.lower if side < 0 else self.upper)[axis]
            # A bound of zero may be missed by the rounding of a sum that cancels.
            missed = 2.0**-53 * (self.upper - self.lower)[axis] / 2
            self.start[axis] = pick(rng, np.float32(bound), bound + side * missed, bound)


def _features_of(form):
    yield from (form.family, "black box" if form.is_black_box else form.dtype)
    yield from (f"well: {form.well}", f"variables: {form.size}", f"levels: {len(form.levels)}")
    for level in form.levels:
        yield f"measure: {level.measure}"
        yield from ["combined rules"] * (len(level.parts) > 1) + ["hinge"] * level.is_hinged
        yield from (f"term: {x}" for terms in level.parts for x in terms if isinstance(x, str))
