"""The planner's choices, without solving anything."""

import numpy as np
import pyproximal
import pytest

import largeframes as lf
from largeframes.problem.call import Call
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import read_options
from largeframes.problem.request import read_operators, read_request, with_arrays
from largeframes.solvers.planner.methods import requested_for
from largeframes.solvers.planner.plan import make_plan, next_plan
from largeframes.solvers.planner.route import Route, routes
from largeframes.support import memory

SMALL = np.random.default_rng(0).standard_normal((30, 10))
BLUR = lf.ConvolutionFrame(np.ones((3, 3)) / 9, (70, 70))
LARGE_BLUR = lf.ConvolutionFrame(np.ones((3, 3)) / 9, (130, 130))
DCT = lf.DCTFrame.random(2**18, 2**17, rng=0)


def planned(frame, dtype=float, **arguments):
    call = Call(frame, np.ones(frame.shape[0], dtype), **arguments)
    operators = read_operators(call)
    options = read_options(call, np.dtype(dtype), operators.objective.is_least_squares)
    problem = read_request(operators, with_arrays(operators, call), options.noise).problem
    return make_plan(problem, options, requested_for(call, operators.objective)), options


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (Call(SMALL, erased=[1], rtol=1e-6, verify=True), [Route.DIRECT, Route.IN_MEMORY]),
        (Call([[1.0]], progress=False), [Route.DIRECT, Route.IN_MEMORY]),
        (Call(np.ones((200, 127))), [Route.DIRECT, Route.IN_MEMORY]),
        (Call(np.ones((200, 128))), [Route.IN_MEMORY]),
        (Call(np.ones((4097, 8))), [Route.IN_MEMORY]),
        (Call(SMALL.T), [Route.IN_MEMORY]),
        (Call("no frame"), [Route.IN_MEMORY]),
        (Call(SMALL, saturation=1.0), [Route.IN_MEMORY]),
        (Call(SMALL, method="cg"), [Route.IN_MEMORY]),
        (Call(SMALL, method="direct"), [Route.DIRECT]),
        (Call(SMALL, method="direct", maxiter=5), []),
        (Call(SMALL, out="store"), [Route.STACK]),
    ],
)
def test_routes(call, expected):
    assert routes(call) == expected


@pytest.mark.parametrize(
    ("frame", "arguments", "method"),
    [
        (BLUR, {}, "cg"),
        (DCT, {"erased": [3]}, "completion"),
        (DCT, {"saturation": 2.0}, "mixed-cg"),
        (DCT, {"erased": [3], "dtype": "f4"}, "cg"),
        (DCT, {"within": (0, None)}, "fista"),
        (BLUR, {"within": (0, None)}, "projected-cg"),
        (BLUR, {"prior": lf.Sparsity(1.0)}, "fista"),
        (BLUR, {"prior": pyproximal.L1()}, "fista"),
        (BLUR, {"prior": lf.TotalVariation()}, "primal-dual"),
        (BLUR, {"prior": lf.TotalVariation(1.0)}, "primal-dual"),
        (BLUR, {"prior": lf.TotalVariation(1.0, smoothing=0.1)}, "cg"),
        (BLUR, {"prior": lf.Sparsity(1.0, smoothing=0.1), "loss": lf.Poisson()}, "projected-cg"),
        (LARGE_BLUR, {"prior": lf.TotalVariation(1.0), "within": (0, 1)}, "multipliers"),
        (LARGE_BLUR, {"prior": lf.TotalVariation(1.0), "loss": lf.Poisson()}, "primal-dual"),
        (SMALL, {"prior": lf.TotalVariation(1.0)}, "newton"),
        (SMALL, {"prior": lf.TotalVariation(1.0), "method": "primal-dual"}, "primal-dual"),
    ],
)
def test_the_first_method(frame, arguments, method):
    assert planned(frame, **arguments)[0].method.name == method


def test_what_takes_over():
    plan, options = planned(DCT, saturation=2.0)
    assert next_plan(plan, options, [outcomes.CONVERGED]) is None
    assert next_plan(plan, options, [outcomes.STALLED]).method.name == "cg"
    plan, options = planned(BLUR, "f4", prior=lf.Sparsity(1.0))
    assert next_plan(plan, options, [outcomes.DRIFTING]).method.name == "primal-dual"
    assert next_plan(plan, options, [outcomes.STALLED]).problem.data.targets.dtype == float
    assert next_plan(plan, options, [outcomes.STALLED, outcomes.STOPPED]) is None


def test_the_memory_guard_sizes_the_method_that_runs(monkeypatch):
    arguments = {"prior": lf.TotalVariation()}
    plain, with_prior = planned(DCT)[0].bytes, planned(DCT, **arguments)[0].bytes
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda: (plain + with_prior) // 2)
    assert planned(DCT)[0].bytes == plain
    with pytest.raises(MemoryError, match="needs"):
        planned(DCT, **arguments)
    with pytest.raises(MemoryError, match="needs"):
        planned(BLUR, method="newton")


def test_single_precision_goes_first_only_where_it_can_finish():
    def precision(frame, **arguments):
        plan, options = planned(frame, prior=lf.TotalVariation(1.0, smoothing=0.1), **arguments)
        following = next_plan(plan, options, [outcomes.STALLED])
        assert following is None or following.problem.data.targets.dtype == float
        return plan.problem.data.targets.itemsize

    assert precision(LARGE_BLUR) == precision(LARGE_BLUR, rtol=1e-3) == 4
    assert precision(BLUR) == precision(LARGE_BLUR, rtol=1e-6) == 8
    assert precision(1e-20 * LARGE_BLUR) == precision(LARGE_BLUR, method="cg") == 8
