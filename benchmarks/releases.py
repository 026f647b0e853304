"""This checkout against an earlier commit, each in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import workloads
from harness import against, race

COMMIT = "996e934"

_HERE = Path(__file__).resolve().parent

#: Each workload with its size, and the rounds that it is raced for.
_RACES = [
    ("erasures", 2**20, 31),
    ("erasures", 2**22, 15),
    ("saturation", 2**22, 11),
    ("sparse recovery", 2**20, 7),
    ("inpainting", 1024, 5),
    ("deblurring", 1024, 3),
    ("non-negative CT", 256, 3),
]

#: A release may be 5% slower than the last.
NO_SLOWER = 1 / 1.05


def earlier_package() -> Path:
    """Unpack the commit, once, so that its compiled kernels are kept too."""
    folder = _HERE / ".releases" / COMMIT
    if not folder.exists():
        command = ["git", "archive", COMMIT, "largeframes"]
        archive = subprocess.run(command, cwd=_HERE.parent, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


@contextmanager
def contestant(package: Path, name: str, shape, repeats: int = 1):
    """Yield a function that has a process solve so many times, and waits for it."""
    with subprocess.Popen(
        [sys.executable, __file__, name, str(shape)],
        env=os.environ | {"PYTHONPATH": str(package)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def solve():
            print(repeats, file=process.stdin, flush=True)
            assert Path(process.stdout.readline().strip()) == package

        solve()
        yield solve


def release(quick: bool):
    for name, shape, rounds in _RACES[:1] if quick else _RACES:
        with (
            contestant(_HERE.parent, name, shape) as ours,
            contestant(earlier_package(), name, shape) as earlier,
        ):
            seconds = race({"ours": ours, COMMIT: earlier}, rounds)
        yield against(f"{name}, of size {shape:,}, against {COMMIT}", seconds, NO_SLOWER)


def _serve(name: str, shape: str) -> None:
    if hasattr(workloads, name):
        solve, _ = getattr(workloads, name)(int(shape)).calibrate()
    else:
        solve = import_module("priors").default_call(name, int(shape))
    for repeats in sys.stdin:
        for _ in range(int(repeats)):
            solve()
        print(Path(workloads.lf.__file__).parents[1], flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
