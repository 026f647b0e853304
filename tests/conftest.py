import json
import os

import pytest
from helpers import start_cluster
from hypothesis import HealthCheck, settings

from largeframes.cli.main import main

# For the many processes that tests start: idle BLAS threads spin on the other tests' core, and
# without bytecode each process would parse the package anew.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# Seeded, and without a deadline because the first example may compile a kernel.
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def two_workers():
    import dask
    from distributed import Client

    # A cluster gives up a worker that is down this long after it was first killed, even if it has
    # been back in between.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        start_cluster(2) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(two_workers):
    """Worker processes on the loopback interface. Any that a test kills is started again."""
    two_workers.wait_for_workers(2, timeout=60)
    return two_workers


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and return its error or its report."""
    monkeypatch.chdir(tmp_path)

    def run(line, expect=0):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == expect, err
        assert err.count("\n") == (expect == 2)
        return err or (json.loads(out) if "--json" in line else out)

    return run


@pytest.fixture(params=["dense allowed", "matrix-free"])
def either_way(request):
    """Run a test as it stands, and again with the methods that large problems get."""
    if request.param == "matrix-free":
        request.getfixturevalue("matrix_free")


@pytest.fixture
def matrix_free(monkeypatch):
    from largeframes.solvers.planner import plan, route

    monkeypatch.setattr(route, "_MAX_DIRECT_UNKNOWNS", 0)
    monkeypatch.setattr(plan, "_SMALL", 0)
    monkeypatch.setattr(plan, "_AFFORDABLE", 0)
