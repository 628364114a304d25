"""Random choices and operands for the steps of one program, made while it is traced."""

import math

import jax.numpy as jnp
import numpy as np

# Kinks, poles, ties and branch cuts lie on this grid.
GRID = np.array([-2, -1, -0.5, 0, 0, 0.5, 1, 2])


def powers_of_ten(dtype):
    """Exponents from below the normal numbers to near overflow, and the roots of both ends."""
    most = math.log10(np.finfo(dtype).max)
    return [share * most for share in (-1.02, -0.97, -0.52, -0.3, -0.1, 0.1, 0.3, 0.51, 0.97)]


class Draws:
    """`values` are the results so far. `noise` is the scenario's number, if there is one."""

    def __init__(self, rng, policy, noise, key, extreme, mixed):
        self.rng, self.noise, self.key = rng, noise, key
        self.extreme, self.mixed = extreme, mixed
        self.values = [policy]
        self.wide = policy.dtype == np.float64
        self.dtype = policy.dtype

    def next_step(self):
        if self.mixed:
            self.dtype = self.float_type()

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability=0.5):
        return bool(self.rng.random() < probability)

    def between(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def order(self, count):
        return tuple(self.rng.permutation(count).tolist())

    def shape(self, least_rank=0, most_rank=3):
        rank = self.between(least_rank, most_rank)
        if rank == 1 and self.chance(0.15):
            # Long enough for vector code and library calls.
            return (self.pick(17, 40, 130),)
        return tuple(self.between(1, 4 if rank < 3 else 3) for _ in range(rank))

    def axis(self, array):
        return self.between(0, array.ndim - 1)

    def axes(self, array):
        return tuple(axis for axis in range(array.ndim) if self.chance(0.6))

    def float_type(self):
        return np.dtype(self.pick("float32", "float64") if self.wide else "float32")

    def integer_type(self):
        names = ["int32", "int32", "int8", "int16", "uint8", "uint16", "uint32"]
        return np.dtype(self.pick(*names, *(["int64", "int64", "uint64"] if self.wide else [])))

    def constant(self, shape=(), dtype=None):
        dtype = dtype or self.dtype
        values = self.rng.choice(GRID, shape) if self.chance(0.2) else self.rng.normal(size=shape)
        if self.extreme and self.chance():
            values = np.clip(values, -3, 3) * 10 ** self.pick(*powers_of_ten(dtype))
        return np.asarray(values, dtype)

    def of_any_magnitude(self):
        scale = 10 ** self.pick(0, 0, *powers_of_ten(self.dtype))
        return jnp.asarray(np.asarray(self.rng.uniform(-3, 3) * scale, self.dtype))

    def known(self, shape=(), dtype=None):
        """Floats that do not depend on the policy."""
        values = jnp.asarray(self.constant(shape, dtype))
        if self.noise is not None and self.chance():
            return values * self.noise.astype(values.dtype)
        return values

    def floats(self, shape=None, dtype=None):
        """Floats that depend on the policy, most often through the latest step."""
        source = self.pick(self.values[0], self.values[-1], self.pick(*self.values))
        source = source.astype(dtype or self.dtype)
        if shape is None:
            return source
        size = math.prod(shape)
        if size <= source.size:
            start = self.between(0, source.size - size)
            return source.ravel()[start : start + size].reshape(shape)
        repeated = jnp.resize(source, shape)
        # Left alone, the repeats make ties.
        return repeated if self.chance(0.25) else repeated * self.known(shape, source.dtype)

    def either(self, shape=(), dtype=None):
        return self.floats(shape, dtype) if self.chance(0.6) else self.known(shape, dtype)

    def pair(self, shape=None):
        """Two operands, of which at least one depends on the policy."""
        one = self.floats(shape)
        other = one if self.chance(0.1) else self.either(self.pick(one.shape, one.shape, ()))
        return (one, other) if self.chance() else (other, one)

    def booleans(self, shape=()):
        return self.floats(shape) > self.either(shape)

    def integers(self, shape=(), dtype=None):
        """Integers that depend on the policy, some of them where they wrap or floats skip."""
        dtype = dtype or self.integer_type()
        scaled = self.floats(shape) * self.pick(1, 2, 2, 5, 100)
        small = (jnp.abs(scaled) if dtype.kind == "u" else scaled).astype(dtype)
        if self.chance(0.7):
            return small
        return self.pick(jnp.add, jnp.add, jnp.multiply)(small, self.landmark(dtype))

    def landmark(self, dtype):
        limits = np.iinfo(dtype)
        marks = [limits.min, limits.max - 1, limits.max // 2, 2**24, 2**25, 2**31, 2**32, 2**54]
        return np.asarray(self.pick(*(mark for mark in marks if mark <= limits.max)), dtype)

    def known_integers(self, shape, least, most, dtype=np.int32):
        least = max(least, np.iinfo(dtype).min)
        values = jnp.asarray(self.rng.integers(least, most + 1, shape).astype(dtype))
        if self.noise is not None and self.chance():
            return values + (self.noise > 1).astype(dtype)
        return values

    def data(self, shape):
        """An array of any kind."""
        return self.pick(*[self.floats] * 4, self.integers, self.booleans)(shape)

    def like(self, array, shape):
        return self.either(shape).astype(array.dtype)
