"""Problems and dense oracles that the tests share."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import warnings

import numpy as np
import pylops
import scipy.fft
import scipy.optimize
from numpy.testing import assert_allclose

import largeframes as lf

METHODS = ["classical", "greedy", "greedy-euclidean", "chebyshev", "cg"]
NONLINEAR_METHODS = ["classical", "greedy", "cg"]


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def frame_with_bounds(rng, n, d, lower, upper, dtype=float):
    """A dense frame whose optimal bounds are known by construction."""
    left = np.linalg.qr(normal(rng, (n, d), dtype))[0]
    right = np.linalg.qr(normal(rng, (d, d), dtype))[0]
    return ((left * np.sqrt(np.geomspace(lower, upper, d))) @ right).astype(dtype)


def dct_matrix(n, support, type=2):
    return scipy.fft.dct(np.eye(n), type, axis=0, norm="ortho")[:, support]


def opaque(frame):
    """The same operator with its type hidden, which forces the general path."""
    return pylops.LinearOperator(frame)


def relative_error(found, true):
    scale = np.abs(true).max()
    return np.linalg.norm((found - true).astype(complex) / scale) / np.linalg.norm(true / scale)


def iterates(frame, coefficients, count, **options):
    """Return the first `count` iterates after zero, and the result."""
    seen = []
    result = lf.reconstruct(
        frame, coefficients, rtol=0, maxiter=count, callback=lambda _, x: seen.append(x), **options
    )
    return np.array(seen), result


def quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore", category=lf.ConvergenceWarning):
        return function(*args, **options)


def stacked(values):
    """A real or complex vector as a real one."""
    values = np.ravel(values)
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


def real_matrix(operator, complex_signal=False, complex_data=False):
    """The dense real matrix that maps a `stacked` signal to `stacked` coefficients."""
    operator = (
        pylops.MatrixMult(operator, dtype=operator.dtype)
        if not hasattr(operator, "matvec")
        else operator
    )
    basis = np.eye(operator.shape[1])
    if complex_signal:
        basis = np.vstack([basis, 1j * basis])
    images = [operator.matvec(column) for column in basis]
    return np.column_stack([stacked(image + 0j if complex_data else image) for image in images])


def intervals(measured, lower, upper, erased=False):
    low = np.where((measured <= lower) | erased, -np.inf, np.minimum(measured, upper))
    high = np.where((measured >= upper) | erased, np.inf, np.maximum(measured, lower))
    return low, high


def misfit(matrix, low, high, y):
    image = matrix @ y
    return np.sum((np.clip(image, low, high) - image) ** 2) / 2


def minimise_misfit(matrix, low, high, penalty):
    """The regularised minimiser, by SciPy's trust-region Newton method."""

    def residual(y):
        return np.clip(matrix @ y, low, high) - matrix @ y

    def hessian(y):
        active = (matrix @ y <= low) | (matrix @ y >= high)
        return matrix[active].T @ matrix[active] + penalty.T @ penalty

    return scipy.optimize.minimize(
        lambda y: misfit(matrix, low, high, y) + np.sum((penalty @ y) ** 2) / 2,
        np.zeros(matrix.shape[1]),
        jac=lambda y: penalty.T @ (penalty @ y) - matrix.T @ residual(y),
        hess=hessian,
        method="trust-exact",
        options={"gtol": 1e-11},
    ).x


def check_operator(operator, signal_dtype=float, coefficient_dtype=None, tolerance=1e-11):
    """Check linearity, the adjoint, PyLops' conventions and pickling."""
    rng = np.random.default_rng(0)
    n, d = operator.shape
    pickled_unused = pickle.dumps(operator)
    x, y = normal(rng, (2, d), signal_dtype)
    c = normal(rng, n, coefficient_dtype or signal_dtype)
    inputs = x.copy(), c.copy()
    image, back = operator.matvec(x), operator.rmatvec(c)
    close = {"atol": tolerance * max(np.abs(image).max(), np.abs(back).max()), "rtol": 0}
    assert (image.shape, back.shape) == ((n,), (d,))
    assert not np.shares_memory(image, x)
    assert not np.shares_memory(back, c)
    assert np.array_equal(x, inputs[0])
    assert np.array_equal(c, inputs[1])
    assert_allclose(operator.matvec(2 * x - y), 2 * image - operator.matvec(y), **close)
    gap = np.vdot(image, c) - np.vdot(x, back)
    assert abs(gap if operator.clinear else gap.real) <= close["atol"] * np.sqrt(n * d)
    assert_allclose(operator.matvec(x[:, None])[:, 0], image, **close)
    assert_allclose(operator.rmatvec(c[:, None])[:, 0], back, **close)
    assert_allclose(operator.matmat(np.column_stack([y, x]))[:, 1], image, **close)
    assert_allclose(operator.rmatmat(np.column_stack([c, 2 * c]))[:, 0], back, **close)
    assert (operator @ x.reshape(operator.dims)).shape == tuple(operator.dimsd)
    for pickled in (pickled_unused, pickle.dumps(operator)):
        assert_allclose(pickle.loads(pickled).matvec(x), image, **close)


def run_python(code, **options):
    """Run `code` in a new interpreter and return what it printed."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def start_cluster(workers, threads=1):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )


def die_once(marker):
    """Kill the worker that first gets here."""
    with contextlib.suppress(FileExistsError):
        marker.touch(exist_ok=False)
        os.kill(os.getpid(), signal.SIGKILL)


def contents(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns)
        for path in folder.rglob("*")
        if path.is_file()
    }
