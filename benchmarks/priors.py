"""Sparse recovery, total variation and non-negativity: the time to equal accuracy.

Our side is a call with its defaults, which stops on its own. Each peer is told what we are not:
its step sizes are the best of several on a smaller problem, and it stops the moment that it is
accurate enough. One that is not by then is timed for `_PATIENCE` times our time, in its favour.
"""

import time
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pylops
import pyproximal
import scipy.optimize
import scipy.signal
import skimage
import spgl1
from general import ct_matrix
from harness import Row, duration, race
from pylops.optimization.sparsity import fista, splitbregman
from pylops.signalprocessing import DCT, Convolve2D
from pyproximal.optimization.primaldual import PrimalDual
from scipy.sparse.linalg import LinearOperator

import largeframes as lf

_PATIENCE = 25

#: These are hundreds of times less accurate than the others at any moment.
_TRAILING = ("PyLops splitbregman", "lsq_linear")


class _DoneError(Exception):
    pass


def _chase(peer, error, goal: float, limit: float, every: int = 1) -> tuple[float, float]:
    """Return a peer's seconds to an `error` of `goal`, or to `limit`, and its least error."""
    spent, least, count, resumed = 0.0, np.inf, 0, time.perf_counter()

    def watch(y):
        nonlocal spent, least, count, resumed
        spent, count = spent + time.perf_counter() - resumed, count + 1
        if count % every == 0:  # judging it is not on its clock
            least = min(least, error(y))
        if least <= goal or spent > limit:
            raise _DoneError
        resumed = time.perf_counter()

    with suppress(_DoneError):
        peer(watch)
    return spent, least


def _contest(
    name: str, ours, peers: dict, error, goal: float, target, every: int = 1, rounds: int = 1
) -> Row:
    """Time our call and then each peer; those in `_TRAILING` for a quarter as long."""
    results = []
    ours(rtol=0, maxiter=2)
    mine = race({"ours": lambda: results.append(ours())}, rounds)["ours"]
    assert error(results[0].x.ravel()) <= goal
    limit, details = (
        _PATIENCE * mine,
        [f"ours {duration(mine)}, {results[0].iterations} iterations"],
    )
    for key, peer in peers.items():
        spent, least = _chase(peer, error, goal, limit / 4 if key in _TRAILING else limit, every)
        details.append(
            f"{key} {duration(spent)}" + (f", still at {least:.0e}" if least > goal else "")
        )
        limit = min(limit, spent) if least <= goal else limit
    return Row(name, limit / mine, target=target, detail="; ".join(details))


def _sparse_problem(n: int):
    rng, x = np.random.default_rng(0), np.zeros(n)
    x[rng.choice(n, n // 32, replace=False)] = rng.standard_normal(n // 32)
    T = pylops.Restriction(n, np.sort(rng.choice(n, n // 4, replace=False))) @ DCT(n, workers=2)
    return T, T @ x, x


def sparse(quick: bool):
    n = 2**16 if quick else 2**20
    T, c, x = _sparse_problem(n)

    def by_spgl1(watch):  # it has no callback, but shows each iterate to the operator
        shown = LinearOperator(T.shape, lambda y: watch(y) or T.matvec(y), T.rmatvec, dtype=float)
        spgl1.spg_bp(shown, c, opt_tol=1e-12, bp_tol=1e-12, iter_lim=10_000)

    decay = 0.85 ** np.minimum(np.arange(10_000), 100)
    peers = {
        "PyLops fista with a falling weight": lambda watch: fista(
            T, c, niter=10_000, eps=2.0, alpha=1.0, tol=-1, decay=decay, callback=watch
        ),
        "spgl1": by_spgl1,
        "PyProximal PrimalDual": lambda watch: PrimalDual(
            pyproximal.L1(),
            pyproximal.Box(c, c),
            T,
            np.zeros(n),
            0.1,
            9.9,
            niter=10_000,
            callback=watch,
        ),
    }
    ours = partial(lf.reconstruct, T, c, prior=lf.Sparsity())
    error = lambda y: np.linalg.norm(y - x) / np.linalg.norm(x)  # noqa: E731
    yield _contest(
        f"sparse recovery, n = {n:,}, to 1e-6",
        ours,
        peers,
        error,
        1e-6,
        None if quick else 15,
        rounds=5,
    )


class _Picture:
    """A total-variation problem on a photograph: 70% of it missing, or all of it blurred."""

    def __init__(self, side: int, blurred: bool) -> None:
        rng, self.blurred = np.random.default_rng(0), blurred
        image = skimage.transform.resize(skimage.data.camera(), (side, side))
        self.gradient = pylops.Gradient(image.shape, kind="forward")
        if blurred:
            bell, self.weight = scipy.signal.windows.gaussian(25, 3), 2e-4
            self.T = Convolve2D(image.shape, np.outer(bell, bell) / bell.sum() ** 2, (12, 12))
            self.c = self.T.matvec(image.ravel()) + 0.002 * rng.standard_normal(image.size)
            self.ours = partial(
                lf.reconstruct, self.T, self.c, prior=lf.TotalVariation(self.weight)
            )
        else:
            lost = rng.random(image.shape) < 0.7
            self.T = pylops.Restriction(image.size, np.flatnonzero(~lost))
            self.c, frame = image[~lost], pylops.Identity(image.shape)
            self.ours = partial(
                lf.reconstruct, frame, image, erased=lost, prior=lf.TotalVariation()
            )

    @cached_property
    def best(self) -> float:
        return self.objective(self.ours(rtol=1e-5).x.ravel())

    def objective(self, y: np.ndarray) -> float:
        if not self.blurred:  # an iterate may miss the known pixels, so put them back
            y = y + self.T.rmatvec(self.c - self.T.matvec(y))
        total = np.hypot(*self.gradient.matvec(y).reshape(2, -1)).sum()
        if not self.blurred:
            return total
        return np.sum((self.T.matvec(y) - self.c) ** 2) / 2 + self.weight * total

    def error(self, y: np.ndarray) -> float:
        return self.objective(y) / self.best - 1

    def primal_dual(self, step: float, watch) -> None:
        n, run = self.T.shape[1], partial(PrimalDual, niter=100_000, callback=watch)
        if not self.blurred:
            known, values = self.T.rmatvec(np.ones_like(self.c)) > 0, self.T.rmatvec(self.c)
            box = pyproximal.Box(np.where(known, values, -np.inf), np.where(known, values, np.inf))
            run(box, pyproximal.L21(2), self.gradient, values, step, 1 / (8 * step))
            return
        # The differences are scaled so that both duals suit one step.
        gain, step = 0.1, 1000 * step
        terms = pyproximal.VStack(
            [pyproximal.L2(b=self.c), pyproximal.L21(2, self.weight / gain)], [n, 2 * n]
        )
        K = pylops.VStack([self.T, gain * self.gradient])
        run(pyproximal.Box(-np.inf, np.inf), terms, K, self.c.copy(), step, 0.95 / step)

    def split_bregman(self, watch) -> None:
        """It shrinks each difference on its own, so its optimum is not quite this objective's."""
        mu = 1 / self.weight if self.blurred else 1e3
        options = {"niter_outer": 10_000, "niter_inner": 1, "tol": 0, "iter_lim": 5, "damp": 0}
        splitbregman(
            self.T, self.c, [self.gradient], mu=mu, epsRL1s=[1.0], callback=watch, **options
        )


def _best_step(blurred: bool) -> float:
    """Return the primal step that does best in 300 iterations at 192 × 192."""
    small, steps = _Picture(192, blurred), (0.001, 0.003, 0.01, 0.03)

    def reached(step):
        iterates = []

        def watch(y):
            iterates.append(None)
            if len(iterates) == 300:
                raise _DoneError(small.error(y))

        try:
            small.primal_dual(step, watch)
        except _DoneError as done:
            return done.args[0]

    return min(steps, key=reached)


def variation(quick: bool):
    side = 256 if quick else 1024
    for name, blurred, target in (("inpainting", False, 10), ("deblurring", True, 5)):
        picture = _Picture(side, blurred)
        peers = {
            "PyProximal PrimalDual": partial(picture.primal_dual, _best_step(blurred)),
            "PyLops splitbregman": picture.split_bregman,
        }
        name = f"total-variation {name}, {side} × {side}, to 1e-4"
        yield _contest(
            name, picture.ours, peers, picture.error, 1e-4, None if quick else target, 10
        )


def _scan(side: int):
    rng = np.random.default_rng(0)
    A, phantom = ct_matrix(side, 180), skimage.data.shepp_logan_phantom()
    c = A @ skimage.transform.resize(phantom, (side, side)).ravel()
    return A, c + 0.01 * c.max() * rng.standard_normal(len(c))


def default_call(name: str, size: int):
    """Return our side of one of these races."""
    if name == "sparse recovery":
        return partial(lf.reconstruct, *_sparse_problem(size)[:2], prior=lf.Sparsity())
    if name == "non-negative CT":
        return partial(lf.reconstruct, *_scan(size), within=(0, None))
    return _Picture(size, name == "deblurring").ours


def nonnegative(quick: bool):
    side = 64 if quick else 256
    A, c = _scan(side)
    ours = partial(lf.reconstruct, A, c, within=(0, None))
    best = np.sum((A @ ours(rtol=1e-5).x - c) ** 2)

    def misfit(y):
        residual = A @ y - c
        return residual @ residual / 2, A.T @ residual

    def lbfgs(watch):
        options = {"maxiter": 100_000, "maxfun": 100_000, "ftol": 0, "gtol": 0}
        box = scipy.optimize.Bounds(0, np.inf)
        scipy.optimize.minimize(
            misfit,
            np.zeros(side**2),
            jac=True,
            method="L-BFGS-B",
            bounds=box,
            options=options,
            callback=watch,
        )

    def by_lsq_linear(watch):  # it has no callback, so it can be judged only at its end
        def forward(y):
            watch(np.zeros(0))
            return A @ y

        shown = LinearOperator(A.shape, forward, lambda r: A.T @ r, dtype=float)
        found = scipy.optimize.lsq_linear(shown, c, (0, np.inf), tol=1e-5, lsmr_tol="auto").x
        for _ in range(5):
            watch(found)

    peers = {"L-BFGS-B": lbfgs, "lsq_linear": by_lsq_linear}
    error = lambda y: np.sum((A @ y - c) ** 2) / best - 1 if len(y) else np.inf  # noqa: E731
    name = f"non-negative least squares, CT of {side} × {side}, to 1e-4"
    yield _contest(name, ours, peers, error, 1e-4, None if quick else 2, 5)
