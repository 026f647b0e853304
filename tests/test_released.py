"""Programs and pickles made for a release keep working."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import released
from helpers import run_python
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf

DATA = Path(__file__).parent / "data"
RELEASES = sorted(DATA.glob("released-*"))


def promised(release):
    return json.loads((release / "interface.json").read_text())


def unpickled(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def having(name):
    """The releases that recorded these pickles."""
    return [release for release in RELEASES if (release / f"{name}.pickle").exists()]


#: Defaults that have another spelling now, and mean the same for every released call.
RESPELT = {("reconstruct", "method"): "'auto'", ("restore", "model"): "None"}


@pytest.mark.parametrize(
    ("release", "name"), [(each, name) for each in RELEASES for name in promised(each)["names"]]
)
def test_a_released_name_takes_its_released_arguments(release, name):
    old, new = promised(release)["names"][name], released.interface()["names"][name]
    if old is None:
        assert new is None
        return
    old = [[key, kind, RESPELT.get((name, key), default)] for key, kind, default in old]
    positional = [each for each in old if each[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    assert [each for each in old if each not in new] == []
    assert [each for each in new if each not in old and each[2] is None] == []


@pytest.mark.parametrize("release", RELEASES)
def test_released_flags_take_their_released_values(release):
    today = released.flags()
    for flag, (count, choices) in promised(release)["flags"].items():
        assert today[flag][0] == count
        assert not today[flag][1] or set(choices) <= set(today[flag][1])


@pytest.mark.parametrize("release", RELEASES)
def test_released_operators_unpickle_and_work(release):
    for operator, x, c, back in unpickled(release, "operators").values():
        assert_allclose(operator.matvec(x), c, atol=1e-14)
        assert_allclose(operator.rmatvec(c), back, atol=1e-14)
        found = lf.reconstruct(operator, c, rtol=0, maxiter=30).x
        assert_allclose(operator.matvec(found.ravel()), c, atol=1e-12)


@pytest.mark.parametrize("release", having("priors"))
def test_released_priors_unpickle_and_give_their_released_results(release):
    for prior, result in unpickled(release, "priors"):
        again = released.solve_with(prior)
        assert (type(result), result.status) == (lf.Reconstruction, again.status)
        assert_allclose(again.x, result.x, atol=1e-2)
        assert_allclose(again.weight, result.weight, rtol=1e-2)
        assert all(hasattr(result, field) for field in vars(again))


@pytest.mark.parametrize("release", having("names"))
def test_released_functions_and_classes_unpickle_as_themselves(release):
    for name, value in unpickled(release, "names").items():
        assert value is getattr(lf if name in lf.__all__ else lf.experiments, name)


@pytest.mark.parametrize("release", RELEASES)
def test_released_results_and_functions_unpickle(release):
    result, bounds, solve, *functions = unpickled(release, "results")
    assert (type(result), result.status) == (lf.Reconstruction, lf.Status.CONVERGED)
    assert result.x == [0.5]
    assert "CONVERGED" in repr(result)
    assert bounds == lf.FrameBounds(1, 3)
    assert [solve.func, *functions] == [lf.reconstruct, lf.restore]


@pytest.mark.parametrize("release", having("losses"))
def test_released_losses_unpickle_and_give_their_released_results(release):
    for loss, result in unpickled(release, "losses"):
        assert_allclose(released.solve_under(loss).x, result.x, rtol=1e-3)


@pytest.mark.parametrize("release", having("priors"))
def test_a_released_pickle_opens_before_anything_is_imported(release):
    file = release / "priors.pickle"
    code = f"import pickle; print(bool(pickle.load(open({str(file)!r}, 'rb'))))"
    assert run_python(code) == "True"


@pytest.mark.parametrize("name", released.STORED_CALLS)
@pytest.mark.parametrize("release", having("stores"))
def test_a_released_half_finished_store_is_finished(release, name, tmp_path):
    store = shutil.copytree(release / f"{name.replace(' ', '-')}.zarr", tmp_path / "store")
    kept = {file: file.stat().st_mtime_ns for file in store.glob("x/0.*")}
    x, prior = unpickled(release, "stores")[name]
    result = released.STORED_CALLS[name](store)
    assert result.converged
    assert repr(result.prior) == repr(prior)
    assert_allclose(np.array(result.x), x, atol=0.02)
    assert kept
    assert kept == {file: file.stat().st_mtime_ns for file in kept}


@pytest.mark.parametrize("release", having("stores"))
def test_a_released_sweep_over_priors_runs_only_its_missing_trials(release, tmp_path):
    store = shutil.copytree(release / "sweep.zarr", tmp_path / "store")
    released.TRIALS_RUN.clear()
    before, after = (released.stored_sweep(store, trials) for trials in (2, 3))
    assert len(released.TRIALS_RUN) == 3
    assert_array_equal(after["size"][:, :2], before["size"])
