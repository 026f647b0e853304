"""What it costs to write the paper's problem in other ways, and to apply its frame alone."""

from functools import partial

import numpy as np
import pylops
import scipy.fft
import workloads
from harness import Row, against, duration, race
from pylops.signalprocessing import DCT
from workloads import label

import largeframes as lf

_ITERATIONS = 12


def _forms(work: workloads.Workload) -> dict:
    """Each builds its `DCTFrame` on our clock, as the plain one does; PyLops' parts are given."""
    c, erased, n, d = work.coefficients, work.erased, work.coefficients.size, len(work.x)
    rng, kept = np.random.default_rng(0), np.flatnonzero(~erased)
    frame = partial(lf.DCTFrame, n, work.support)
    solve = partial(lf.reconstruct, rtol=0, maxiter=_ITERATIONS)
    restriction, theirs = (
        pylops.Restriction(n, kept),
        DCT(n) @ pylops.Restriction(n, work.support).H,
    )
    doubled, surviving, both = 2 * c, c[kept], c + 1j * c[::-1]
    weights, diagonal = rng.uniform(0.5, 1.5, n), pylops.Diagonal(rng.uniform(0.5, 1.5, d))
    return {
        "plain": lambda: solve(frame(), c, erased=erased),
        "a scalar regularizer": lambda: solve(frame(), c, erased=erased, regularizer=1e-3),
        "2 * frame": lambda: solve(2 * frame(), doubled, erased=erased),
        "PyLops' DCT and Restriction": lambda: solve(theirs, c, erased=erased),
        "Restriction @ frame": lambda: solve(restriction @ frame(), surviving),
        "PyLops' operators alone": lambda: solve(restriction @ theirs, surviving),
        "weights": lambda: solve(frame(), c, erased=erased, weights=weights),
        "a diagonal regularizer": lambda: solve(frame(), c, erased=erased, regularizer=diagonal),
        "a diagonal preconditioner": lambda: solve(
            frame(), c, erased=erased, preconditioner=diagonal
        ),
        "complex data": lambda: solve(frame(), both, erased=erased),
    }


def composed(quick: bool):
    n = 2**20 if quick else 2**22
    forms = _forms(workloads.erasures(n))
    assert all(solve().path == "fused" for solve in forms.values())
    seconds = race(forms, 5 if quick else 11)
    plain = seconds.pop("plain")
    for name, taken in seconds.items():
        target = None if quick else 2.5 if name == "complex data" else 1.5
        detail = f"{duration(taken)}; plain {duration(plain)}"
        workload = f"{name}, {label(n)}, {_ITERATIONS} iterations"
        yield Row(workload, taken / plain, "times as long", target, detail, at_most=True)


def products(quick: bool):
    """The peer is the bare transform, which has no support to scatter over or gather from."""
    n = 2**20 if quick else 2**22
    work = workloads.erasures(n)
    frame, c = lf.DCTFrame(n, work.support), work.coefficients
    for name, ours, theirs in (
        ("frame @ x", partial(frame.matvec, work.x), scipy.fft.dct),
        ("frame.H @ c", partial(frame.rmatvec, c), scipy.fft.idct),
    ):
        ours()
        seconds = race({"ours": ours, "scipy.fft": partial(theirs, c, norm="ortho", workers=2)}, 11)
        yield against(f"{name}, {label(n)}", seconds, None if quick else 2)
