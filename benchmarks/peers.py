"""What users run today. Each peer is a function from an iteration count to a signal."""

import math

import ducc0
import numpy as np
import pylops
import pyproximal
import scipy.fft
import scipy.optimize
from pylops.optimization.basic import cgls
from scipy.sparse.linalg import LinearOperator, cg, lsmr, lsqr
from workloads import Workload

DIRECT = "SciPy cg on scipy.fft"
EXPERT = "NumPy CG on ducc0"


def pylops_frame(work: Workload):
    n = math.prod(work.shape)
    dct = pylops.signalprocessing.DCT(work.shape, workers=2)
    frame = dct @ pylops.Restriction(n, work.support).H
    if work.erased is None:
        return frame, work.coefficients.ravel()
    kept = np.flatnonzero(~work.erased)
    return pylops.Restriction(n, kept) @ frame, work.coefficients.ravel()[kept]


def erasure_peers(work: Workload) -> dict:
    T, c = pylops_frame(work)
    d, kept = len(work.x), ~work.erased
    wrapped = LinearOperator(T.shape, T.matvec, T.rmatvec, dtype=float)
    normal = LinearOperator((d, d), lambda p: T.rmatvec(T.matvec(p)), dtype=float)

    def synthesis(values):
        values = scipy.fft.idctn(values, norm="ortho", workers=2, overwrite_x=True)
        return values.ravel()[work.support]

    spread = np.empty(work.shape)

    def direct(p):
        spread.fill(0)
        spread.ravel()[work.support] = p
        values = scipy.fft.dctn(spread, norm="ortho", workers=2, overwrite_x=True)
        values *= kept
        return synthesis(values)

    plain = LinearOperator((d, d), direct, dtype=float)
    exhaust = {"atol": 0, "btol": 0, "conlim": 0}
    return {
        "PyLops cgls": lambda k: cgls(T, c, x0=np.zeros(d), niter=k, tol=0)[0],
        "SciPy lsqr": lambda k: lsqr(wrapped, c, iter_lim=k, **exhaust)[0],
        "SciPy lsmr": lambda k: lsmr(wrapped, c, maxiter=k, **exhaust)[0],
        "SciPy cg": lambda k: cg(normal, T.rmatvec(c), rtol=0, maxiter=k)[0],
        DIRECT: lambda k: cg(plain, synthesis(work.coefficients * kept), rtol=0, maxiter=k)[0],
        EXPERT: lambda k: _expert_cg(work, k),
    }


def _expert_cg(work: Workload, iterations: int) -> np.ndarray:
    """CG in place on ducc0's threaded DCT, with no BLAS threads to compete with ducc0's."""
    lost, buffer = np.flatnonzero(work.erased), work.coefficients.copy()
    flat, image, scaled = buffer.ravel(), np.empty_like(work.x), np.empty_like(work.x)

    def synthesis():
        flat[lost] = 0
        ducc0.fft.dct(buffer, 3, inorm=1, out=buffer, nthreads=2)
        return flat.take(work.support, out=image, mode="clip")

    g = synthesis().copy()
    y, p, squares = np.zeros_like(g), g.copy(), np.einsum("i,i", g, g)
    for _ in range(iterations):
        flat[:] = 0
        flat[work.support] = p
        ducc0.fft.dct(buffer, 2, inorm=1, out=buffer, nthreads=2)
        step = squares / np.einsum("i,i", p, synthesis())
        y += np.multiply(p, step, out=scaled)
        g -= np.multiply(image, step, out=scaled)
        previous, squares = squares, np.einsum("i,i", g, g)
        p *= squares / previous
        p += g
    return y


def _intervals(work: Workload) -> tuple[np.ndarray, np.ndarray]:
    c = work.coefficients
    return np.where(c <= -work.level, -np.inf, c), np.where(c >= work.level, np.inf, c)


def saturation_peers(work: Workload) -> dict:
    """These take a callback as well, which finds in one run how many iterations they need."""
    (T, _), (low, high), zeros = pylops_frame(work), _intervals(work), np.zeros_like(work.x)

    def misfit(y):
        image = T.matvec(y)
        residual = np.clip(image, low, high) - image
        return residual @ residual / 2, -T.rmatvec(residual)

    def lbfgs(k, callback=None):
        options = {"maxiter": k, "ftol": 0, "gtol": 0}
        return scipy.optimize.minimize(
            misfit, zeros, jac=True, method="L-BFGS-B", options=options, callback=callback
        ).x

    def primal_dual(k, callback=None):
        free, box = pyproximal.Box(-np.inf, np.inf), pyproximal.Box(low, high)
        solve = pyproximal.optimization.primaldual.PrimalDual
        return solve(free, box, T, zeros, tau=0.99, mu=0.99, niter=k, callback=callback)

    return {
        "L-BFGS-B": lbfgs,
        "PyProximal PrimalDual": primal_dual,
        "the paper's greedy loop": papers_loop(work, "greedy"),
    }


def papers_loop(work: Workload, method: str):
    """The paper's algorithms in NumPy on PyLops, at one T and one T* per iteration."""
    T, c = pylops_frame(work)
    low, high = _intervals(work) if work.level else (c, c)
    exact = low == high

    def solve(iterations, callback=None):
        y, image = np.zeros_like(work.x), np.zeros_like(c)
        for _ in range(iterations):
            residual = (np.clip(image, low, high) if work.level else c) - image
            g = T.rmatvec(residual)
            change, step = T.matvec(g), 1.0
            if method == "greedy":
                active = change * (exact | (residual != 0)) if work.level else change
                step = (g @ g) / (active @ active)
            y += step * g
            image += step * change
            if callback:
                callback(y)
        return y

    return solve
