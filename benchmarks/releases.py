"""This checkout against an earlier commit, each in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile
from ast import literal_eval
from contextlib import contextmanager
from pathlib import Path

import workloads
from harness import against, race

COMMIT = "851462f"

_HERE = Path(__file__).resolve().parent

_RACES = [
    ("erasures", 2**20, 1.7),
    ("erasures", 2**22, 1.7),
    ("erasures", 2**24, 1.7),
    ("erasures", 1_500_000, 1.5),
    ("erasures", (1536, 2048), 1.5),
    ("erasures", (256, 256, 256), 1.5),
    ("saturation", 2**22, 1.5),
]


def _earlier_package() -> Path:
    """Unpack the commit, once, so that its compiled kernels are kept too."""
    folder = _HERE / ".releases" / COMMIT
    if not folder.exists():
        command = ["git", "archive", COMMIT, "largeframes"]
        archive = subprocess.run(command, cwd=_HERE.parent, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


@contextmanager
def _contestant(package: Path, name: str, shape):
    """Yield a function that has a process solve once, and waits for it."""
    with subprocess.Popen(
        [sys.executable, __file__, name, repr(shape)],
        env=os.environ | {"PYTHONPATH": str(package)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def solve():
            print(file=process.stdin, flush=True)
            assert Path(process.stdout.readline().strip()) == package

        solve()
        yield solve


def release(quick: bool):
    for name, shape, target in _RACES[:1] if quick else _RACES:
        with (
            _contestant(_HERE.parent, name, shape) as ours,
            _contestant(_earlier_package(), name, shape) as earlier,
        ):
            rounds = 5 if shape in (2**24, (256, 256, 256)) else 11
            seconds = race({"ours": ours, COMMIT: earlier}, rounds)
        yield against(f"{name}, {workloads.label(shape)}, against {COMMIT}", seconds, target)


def _serve(name: str, shape: str) -> None:
    solve, _ = getattr(workloads, name)(literal_eval(shape)).calibrate()
    for _ in sys.stdin:
        solve()
        print(Path(workloads.lf.__file__).parents[1], flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
