"""Seeded random mixes of every term and kind of damage, with CVXPY's least objective for each.

The objective is written out here from the docs' formulas, and shares no code with the package.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from operator import eq, ge, le

import cvxpy as cp
import numpy as np
import pylops
import scipy.sparse
import scipy.special
from helpers import normal, quietly
from numpy.linalg import norm

import largeframes as lf
from largeframes.solvers.planner import plan


def difference_matrices(dims, order):
    """Return a matrix for each entry of the gradient, or of the Hessian."""

    def along(axis, stencil, first):
        n = dims[axis]
        line = np.zeros((n, n))
        for start in range(n - len(stencil) + 1):
            line[start + first, start : start + len(stencil)] = stencil
        before, after = (np.eye(int(np.prod(each))) for each in (dims[:axis], dims[axis + 1 :]))
        return np.kron(np.kron(before, line), after)

    forward = [along(axis, [-1, 1], 0) for axis in range(len(dims))]
    if order == 1:
        return forward
    mixed = [a @ b for i, a in enumerate(forward) for j, b in enumerate(forward) if i != j]
    return [along(axis, [1, -2, 1], 1) for axis in range(len(dims))] + mixed


def real_form(matrix, parts):
    """Return the matrices that give each part of the output from the stacked parts of the input."""
    if parts == 1:
        return [matrix]
    return [np.hstack([matrix.real, -matrix.imag]), np.hstack([matrix.imag, matrix.real])]


def stacked(values, parts):
    return np.concatenate([values.real, values.imag][:parts]).astype(float)


@dataclass
class Mix:
    T: np.ndarray
    c: np.ndarray
    dims: tuple
    options: dict = field(default_factory=dict)
    norms: list = field(default_factory=list)  # of (matrices, weights)
    squares: list = field(default_factory=list)
    is_constrained: bool = False
    smoothing: float = 0.0  # of every norm
    given: np.ndarray = None  # what is solved in place of c, which must have the same answer
    wild: np.ndarray = None  # the values whose cost is left out of the unit of an excess

    @property
    def parts(self):
        return 2 if self.c.dtype.kind == "c" else 1

    def solve(self, **more):
        matrix = self.T if np.mean(self.T != 0) > 0.1 else scipy.sparse.csr_array(self.T)
        frame = pylops.MatrixMult(matrix, dtype=self.T.dtype)
        frame.dims = self.dims
        c = self.c if self.given is None else self.given
        return quietly(lf.reconstruct, frame, c, **self.options | more)

    @property
    def counts(self):
        loss = self.options.get("loss")
        return loss if isinstance(loss, lf.Poisson) else None

    def _fit(self):
        """Return the real frame, the ends of each interval, and the weights."""
        options, c = self.options, stacked(self.c, self.parts)
        half, level = options.get("quantization", 0) / 2, options.get("saturation", np.inf)
        low = np.where(c <= -level, -np.inf, np.where(c >= level, level, c - half))
        high = np.where(c >= level, np.inf, np.where(c <= -level, -level, c + half))
        weights = (
            np.ones(len(self.c)) * options.get("weights", 1) * ~options.get("erased", np.False_)
        )
        T = np.vstack(real_form(self.T.astype(np.result_type(self.T, float)), self.parts))
        return T, low, high, np.tile(weights, self.parts)

    def residual(self, y):
        T, low, high, weights = self._fit()
        return weights * (np.clip(T @ y, low, high) - T @ y)

    def penalties(self, y):
        lengths = ((norm([M @ y for M in group], axis=0), w) for group, w in self.norms)
        total = sum(np.sum(w * (np.hypot(v, self.smoothing) - self.smoothing)) for v, w in lengths)
        return total + sum(norm(M @ y) ** 2 / 2 for M in self.squares)

    def value(self, y):
        """Return the objective of a signal whose parts are stacked."""
        total = self.penalties(y)
        if self.is_constrained:
            return total
        if loss := self.counts:
            T, c, _, weights = self._fit()
            costs = scipy.special.kl_div(c, np.maximum(T @ y + loss.background, 1e-300))
            return total + weights**2 @ costs / loss.gain
        sizes = norm(self.residual(y).reshape(self.parts, -1), axis=0)
        kept = np.minimum(
            sizes, self.options["loss"].threshold if "loss" in self.options else np.inf
        )
        return total + np.sum(kept * (sizes - kept / 2))

    def _limits(self):
        sides = zip(self.options.get("within", (None, None)), (-np.inf, np.inf), strict=True)
        size = self.T.shape[1]
        return [np.tile(np.broadcast_to(b if a is None else a, size), self.parts) for a, b in sides]

    def least(self, near, leniently=False):
        """Return CVXPY's answer. It seeks a scaled correction to `near`, which keeps its digits."""
        (T, low, high, weights), (lower, upper) = self._fit(), self._limits()
        unit = max(norm(self.residual(near)), self.options.get("noise", 0), 1e-6 * norm(self.c))
        if leniently:  # exact data can be met only to round-off, which is taken out of them
            low, high = (side - (np.clip(T @ near, low, high) - T @ near) for side in (low, high))
        unit = unit or 1
        gains = unit / np.maximum(norm(T * weights[:, None], axis=0), 1e-3 * norm(T, axis=0))
        z, moved = cp.Variable(len(near)), cp.Variable(len(T))
        r, scale = cp.multiply(weights, moved - (T * gains / unit) @ z), self.value(near) or unit**2

        def between(variable, least, most):
            above, below = np.flatnonzero(np.isfinite(least)), np.flatnonzero(np.isfinite(most))
            equal = np.flatnonzero(least == most)
            above, below = np.setdiff1d(above, equal), np.setdiff1d(below, equal)
            sides = [(eq, equal, least), (ge, above, least), (le, below, most)]
            return [holds(variable[at], limit[at]) for holds, at, limit in sides if len(at)]

        limits = between(moved, (low - T @ near) / unit, (high - T @ near) / unit)
        limits += between(z, (lower - near) / gains, (upper - near) / gains)
        total = 0
        for group, w in self.norms:
            w = np.broadcast_to(w, len(group[0]))[:, None] / scale
            parts = [(w * M * gains) @ z + w * M @ near for M in group]
            parts += [w[:, 0] * self.smoothing] if self.smoothing else []
            total += cp.sum(cp.norm(cp.vstack(parts), axis=0))
        for M in self.squares:
            total += cp.sum_squares((M * gains) @ z / scale**0.5 + M @ near / scale**0.5) / 2
        if self.is_constrained:
            noise = self.options.get("noise", 0)
            limits.append(cp.norm(r) <= noise / unit if noise else r == 0)
        elif loss := self.counts:
            means = (T @ near + loss.background + (T * gains) @ z) / loss.gain
            total += weights**2 / scale @ cp.kl_div(low / loss.gain, means)
        elif "loss" in self.options:
            sizes = cp.norm(cp.reshape(r, (self.parts, -1), order="C"), axis=0)
            total += (
                unit**2 / scale * cp.sum(cp.huber(sizes, self.options["loss"].threshold / unit)) / 2
            )
        else:
            total += unit**2 / scale * cp.sum_squares(r) / 2
        with warnings.catch_warnings(action="ignore"):
            try:
                cp.Problem(cp.Minimize(total), limits).solve(cp.CLARABEL)
            except cp.SolverError:
                return None
        return None if z.value is None else np.clip(near + gains * z.value, lower, upper)

    def excess(self, x):
        """Return by what share `x` is above the least objective, or None if CVXPY fails."""
        y = stacked(x.ravel(), self.parts)
        # An objective at the level of round-off is perfect, even if the least is smaller still.
        eps = 1e-6 if self.c.real.itemsize == 4 else 1e-10
        errors = eps * norm(y) / len(y) ** 0.5 * np.cos(np.arange(len(y)) ** 2)
        round_off = eps * norm(self.c)
        best = self.least(y)
        if best is None and self.is_constrained and "noise" not in self.options:
            best = self.least(y, leniently=True)
        if best is None:
            return None
        value, floor = self.value(y), self.penalties(errors)
        if not self.is_constrained:
            floor += self.value(y + errors) - value if self.counts else round_off**2
        least = unit = self.value(best)
        if self.wild is not None:
            erased = self.wild | self.options.get("erased", False)
            unit = replace(self, options=self.options | {"erased": erased}).value(best)
        excess = 0.0 if value <= floor else (value - least) / max(unit, 1e-300)
        if not self.is_constrained:
            return excess
        noise = self.options.get("noise", 0)
        missed = norm(self.residual(y)) - noise - round_off
        return max(excess, missed / (noise or 0.01 * norm(self.c) or 1))


def random_mix(seed, largest=30, smallest=None, band=None):
    rng = np.random.default_rng([22, seed])

    def chance(share):
        return rng.random() < share

    field_ = complex if chance(0.15) else float
    d = int(rng.integers(smallest or max(2, largest // 10), largest + 1))
    dims = (rows := max(2, int(d**0.5)), max(2, d // rows)) if chance(0.4) else (d,)
    d = int(np.prod(dims))
    n = max(2, int(d * rng.uniform(0.6, 3)))
    columns = 10.0 ** rng.uniform(-3, 3, d) if chance(0.5) else np.ones(d)
    T = (normal(rng, (n, d), field_) + 2 * chance(0.2)) * columns / n**0.5
    if band:
        T *= (np.abs(np.arange(d) - np.arange(n)[:, None] * d / n) < band) * (d / band) ** 0.5
    x = normal(rng, d, field_) * (rng.random(d) < 0.5)
    x = (np.cumsum(x) if chance(0.3) else x) + (10.0 ** rng.uniform(1, 3) if chance(0.25) else 0)
    x = x / columns if chance(0.5) else x
    clean = T @ x
    sigma = 10.0 ** rng.uniform(-3, -1) * (norm(clean) / n**0.5 or 1)
    errors = sigma * normal(rng, n, field_)
    mix = Mix(T, clean + errors, dims)
    _add_priors(mix, rng, x, sigma, columns)
    if mix.is_constrained and chance(0.3):
        mix.c, errors = clean, 0 * errors
    _add_damage(mix, rng, sigma)
    if mix.is_constrained and errors.any():
        mix.options["noise"] = 1.05 * norm(mix.options.get("weights", 1) * errors)
    if chance(0.3):
        mix.options["x0"] = (
            10.0 ** rng.uniform(0, 4) * normal(rng, d, field_) * (1 + norm(x))
        ).reshape(dims)
    if chance(0.3):
        single = np.complex64 if field_ is complex else np.float32
        mix.T, mix.c = mix.T.astype(single), mix.c.astype(single)
        if "saturation" in mix.options:
            mix.options["saturation"] = float(np.float32(mix.options["saturation"]))
    return mix


def _add_priors(mix, rng, x, sigma, columns):
    d, parts, options = len(x), mix.parts, mix.options
    kinds = ["sparsity", "weighted", "analysis", "variation", "hessian", "tikhonov"]
    mix.is_constrained = rng.random() < 0.2
    count, priors = 1 if mix.is_constrained else rng.choice(4, p=[0.15, 0.5, 0.25, 0.1]), []
    for kind in rng.choice(kinds, count, replace=False):
        weight = float(sigma * 10 ** rng.uniform(-2, 1) * rng.choice(columns))
        W = (
            normal(rng, (int(rng.integers(1, 2 * d)), d))
            if kind in ("analysis", "tikhonov")
            else None
        )
        if W is not None and d > 500:
            W *= np.abs(np.arange(d) - np.arange(len(W))[:, None] * d / len(W)) < 3
        if kind == "weighted" and not mix.is_constrained:
            weight = weight * rng.random(d) * (rng.random(d) < 0.8)
        if kind == "tikhonov":
            weight = weight / (norm(x) or 1)
        given, weight = (None, 1.0) if mix.is_constrained else (weight, weight)
        if kind == "tikhonov":
            priors.append(lf.Tikhonov(given, W))
            mix.squares.append(weight**0.5 * np.vstack(real_form(W, parts)))
            continue
        if kind in ("variation", "hessian"):
            priors.append((lf.TotalVariation if kind == "variation" else lf.HessianNorm)(given))
            matrices = difference_matrices(mix.dims, 1 if kind == "variation" else 2)
        else:
            priors.append(lf.Sparsity(given, W))
            matrices = [np.eye(d) if W is None else W]
        mix.norms.append(([each for M in matrices for each in real_form(M, parts)], weight))
    options["prior"] = priors or None
    if not mix.is_constrained and rng.random() < 0.25:
        options["loss"] = lf.Huber(sigma * rng.uniform(0.3, 3))
        mix.c = mix.c + 100 * sigma * (rng.random(len(mix.c)) < 0.1)
    if not mix.is_constrained and rng.random() < 0.15:
        options["regularizer"] = float(10 ** rng.uniform(-3, -1) * rng.choice(columns))
        mix.squares.append(options["regularizer"] * np.eye(parts * d))
    if rng.random() < 0.35 or not (mix.norms or mix.is_constrained or "loss" in options):
        values = stacked(x, parts)
        lower, upper = np.quantile(values, [0, 1] if mix.is_constrained else [0.2, 0.9])
        margin = 1e-3 * (np.abs(values).max() or 1)
        options["within"] = lower - margin, upper + margin if rng.random() < 0.5 else None


def _add_damage(mix, rng, sigma):
    n, options = len(mix.c), mix.options
    if rng.random() < 0.3:
        options["erased"] = (rng.random(n) < 0.2) & (np.arange(n) > 0)
    if rng.random() < 0.3:
        options["weights"] = rng.uniform(0.3, 3, n)
    if rng.random() < 0.15:
        options["quantization"] = step = 3 * sigma
        mix.c = np.round(mix.c / step) * step
    elif rng.random() < 0.3:
        options["saturation"] = level = (
            float(np.quantile(np.abs(stacked(mix.c, mix.parts)), 0.8)) or 1.0
        )
        mix.c = np.clip(mix.c.view(float), -level, level).view(mix.c.dtype)


def smoothed(mix, seed):
    """Smooth every norm, by anything from far below to about the size of the signal."""
    size = norm(mix.c) / norm(mix.T)
    mix.smoothing = float(size * 10 ** np.random.default_rng([32, seed]).uniform(-4, 0))
    mix.options["prior"] = [
        replace(each, smoothing=mix.smoothing) if hasattr(each, "smoothing") else each
        for each in mix.options["prior"] or ()
    ]
    return mix


def with_heavy_weights(seed):
    """Three values, or else all the priors, count for thousands of times more."""
    mix, rng = random_mix(seed), np.random.default_rng([33, seed])
    factor = float(10 ** rng.uniform(2, 4))
    if mix.is_constrained or rng.random() < 0.3:
        start = normal(rng, mix.dims, mix.c.dtype) * (norm(mix.c) / norm(mix.T) * factor**2)
        mix.options["x0"] = start
        if mix.is_constrained:
            return mix
    weights = np.ones(len(mix.c)) * mix.options.get("weights", 1)
    weights[rng.permutation(len(weights))[: 3 if rng.random() < 0.7 else 0]] *= factor**2
    mix.options["weights"] = weights / factor
    return mix


def with_wild_values(seed):
    """Under Huber's loss a value pulls as hard however wild it is, so a tamer one is judged."""
    rng = np.random.default_rng([33, seed])
    mixes = (random_mix(seed + 10_000 * attempt) for attempt in range(100))
    mix = next(m for m in mixes if not m.is_constrained and len(m.c) > 1.5 * m.T.shape[1] + 4)
    mix.options.pop("saturation", None)
    mix.wild, size = np.arange(len(mix.c)) == rng.integers(len(mix.c)), np.abs(mix.c).max()
    mix.c = np.where(mix.wild, 300 * size, mix.c)
    if "loss" in mix.options and mix.parts == 1:
        given = np.where(mix.wild, size * 10 ** rng.uniform(6, 20), mix.c).astype(mix.c.dtype)
        y = mix.least(np.zeros(mix.T.shape[1]))
        mix.given = given if y is not None and (mix.T @ y)[mix.wild] < 100 * size else None
    return mix


def with_counts(seed):
    rng = np.random.default_rng([34, seed])
    d = int(rng.integers(3, 31))
    n, gain = int(d * rng.uniform(0.8, 3)), float(10 ** rng.uniform(-6, 8))
    columns = 10.0 ** rng.uniform(-2, 2, d) if rng.random() < 0.5 else np.ones(d)
    T, level = rng.random((n, d)) ** 4 * columns, 10 ** rng.uniform(-0.5, 4) / d
    x = gain * level * rng.random(d) * (rng.random(d) < 0.7) / columns
    loss = lf.Poisson(gain, gain * level * float(rng.choice([0, 0.1, 3])))
    single = np.float32 if rng.random() < 0.4 else float
    c = gain * rng.poisson((T @ x + loss.background) / gain)
    mix = Mix(T.astype(single), c.astype(single), (d,), {"loss": loss, "within": (0, None)})
    if kind := rng.choice([None, lf.Sparsity, lf.TotalVariation]):
        weight = float(10 ** rng.uniform(-2, 0.5) * rng.choice(columns) / gain / (1 + level) ** 0.5)
        mix.options["prior"] = kind(weight)
        mix.norms = [([np.eye(d)] if kind is lf.Sparsity else difference_matrices((d,), 1), weight)]
    if rng.random() < 0.4:
        mix.options["weights"] = np.where(np.arange(n) < 3, rng.choice([0.1, 1e3]), 1.0)
    return mix


def large(seed):
    """So many unknowns that no dense method can come to the rescue."""
    return random_mix(seed, largest=1400, smallest=1200, band=3)


def tally(seeds, largest=30, smooths=False, method="auto", make=None):
    """Count the methods that ran, the results that CVXPY could judge, and those that failed."""
    counts = Counter()
    for seed in seeds:
        mix = make(seed) if make else random_mix(seed, largest)
        mix = smoothed(mix, seed) if smooths else mix
        result = mix.solve(method="auto" if mix.is_constrained else method)
        excess = mix.excess(result.x)
        counts.update({result.method: 1, "judged": excess is not None})
        counts["false"] += bool(result.converged and excess is not None and excess > 1e-3)
        counts["unconverged"] += not (result.converged or result.status is lf.Status.NOT_A_FRAME)
    return counts


def random_squares(seed):
    """Return a matrix, its coefficients and weights, and the frame to be given."""
    rng = np.random.default_rng([35, seed])

    def chance(share):
        return rng.random() < share

    d = int(2 * 10 ** rng.uniform(0, 2.5))
    n, field_ = (
        int(d * rng.uniform(1.5, 4)) + int(rng.integers(200)),
        complex if chance(0.15) else float,
    )
    left, right = (np.linalg.qr(normal(rng, (rows, d), field_))[0] for rows in (n, d))
    T = left * np.geomspace(1, 10 ** -rng.uniform(0, 6), d) @ right
    if chance(0.3):  # a constant, and times that are far from zero
        T[:, 0], T[:, 1] = 1, 10 ** rng.uniform(1, 8) + np.arange(n)
    columns = 10.0 ** rng.uniform(-5, 5, d) if chance(0.5) else np.ones(d)
    c = T @ normal(rng, d, field_)
    c += normal(rng, n, field_) * c.std() * 10 ** rng.uniform(-9, -1) * chance(0.6)
    weights = np.where(np.arange(n) < 3, 10 ** rng.uniform(1, 6), 1) if chance(0.3) else None
    single = (np.complex64 if field_ is complex else np.float32) if chance(0.25) else field_
    T, c = (T * columns).astype(single), c.astype(single)
    foreign = pylops.FunctionOperator(T.__matmul__, T.conj().T.__matmul__, n, d, dtype=single)
    return T, c, weights, foreign if chance(0.3) else T


def tally_squares(seeds):
    """A success is false if its fit is far from `numpy.linalg.lstsq`'s, in the unweighted norm."""
    counts = Counter()
    for seed in seeds:
        T, c, weights, frame = random_squares(seed)
        result = quietly(lf.reconstruct, frame, c, weights=weights)
        exact, rows = T.astype(np.result_type(T, float)), 1.0 if weights is None else weights
        weighted, sizes = (exact.T * rows).T, norm(exact, axis=0)
        best = np.linalg.lstsq(weighted / sizes, c * rows, rcond=1e-15)[0] / sizes
        round_off = (3e-4 if c.real.itemsize == 4 else 1e-6) * norm(c)
        is_far = norm(exact @ (result.x - best)) > round_off + 0.03 * norm(c - exact @ best)
        is_said = any(note.code == "null-space" for note in result.notes)
        counts.update({"judged": 1, "false": int(result.converged and is_far and not is_said)})
        counts["unconverged"] += not result.converged
    return counts


def _report(count):
    """Judge `count` problems; those that CVXPY is asked about are solved in two ways each."""
    print("least squares", dict(tally_squares(range(count // 4))), flush=True)
    print("large", dict(tally(range(count // 50), make=large)), flush=True)
    kinds = {"mixed": {}, "smoothed": {"smooths": True}}
    kinds |= {
        each.__name__: {"make": each}
        for each in (with_counts, with_heavy_weights, with_wild_values)
    }
    seeds = range(count * 3 // 20)
    for title in ("as planned", "without newton"):
        for name, options in kinds.items():
            print(f"{name}, {title}", dict(tally(seeds, **options)), flush=True)
        plan._SMALL = plan._AFFORDABLE = 0
    print("multipliers alone", dict(tally(seeds, method="multipliers")))


if __name__ == "__main__":
    warnings.simplefilter("ignore", lf.ModelWarning)
    _report(int(sys.argv[1]))
