"""Programs and pickles made for a release keep working."""

import json
import pickle
from pathlib import Path

import pytest
import released
from numpy.testing import assert_allclose

import largeframes as lf

RELEASE = Path(__file__).parent / "data" / "released-0.1.0"
PROMISED = json.loads((RELEASE / "interface.json").read_text())

#: Defaults that have another spelling now, and mean the same for every released call.
RESPELT = {("reconstruct", "method"): "'auto'"}


@pytest.mark.parametrize("name", PROMISED["names"])
def test_a_released_name_takes_its_released_arguments(name):
    old, new = PROMISED["names"][name], released.interface()["names"][name]
    if old is None:
        assert new is None
        return
    old = [[key, kind, RESPELT.get((name, key), default)] for key, kind, default in old]
    positional = [each for each in old if each[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    assert [each for each in old if each not in new] == []
    assert [each for each in new if each not in old and each[2] is None] == []


def test_released_flags_take_their_released_values():
    today = released.flags()
    for flag, (count, choices) in PROMISED["flags"].items():
        assert today[flag][0] == count
        assert not today[flag][1] or set(choices) <= set(today[flag][1])


@pytest.mark.parametrize("name", released.operators())
def test_a_released_operators_pickle_works(name):
    operator, x, c, back = pickle.loads((RELEASE / "operators.pickle").read_bytes())[name]
    assert_allclose(operator.matvec(x), c, atol=1e-14)
    assert_allclose(operator.rmatvec(c), back, atol=1e-14)
    found = lf.reconstruct(operator, c, rtol=0, maxiter=30).x
    assert_allclose(operator.matvec(found.ravel()), c, atol=1e-12)


def test_released_results_and_functions_unpickle():
    result, bounds, solve, *functions = pickle.loads((RELEASE / "results.pickle").read_bytes())
    assert (type(result), result.status) == (lf.Reconstruction, lf.Status.CONVERGED)
    assert result.x == [0.5]
    assert "CONVERGED" in repr(result)
    assert bounds == lf.FrameBounds(1, 3)
    assert [solve.func, *functions] == [lf.reconstruct, lf.restore]
