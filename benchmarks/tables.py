"""Reading a long table of text, and the memory of the whole command on it."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas
import pyarrow as pa
import pyarrow.csv
from harness import Row, duration, race

from largeframes.files.access import load
from largeframes.files.base import ReadOptions

_MEASURED = """
import sys
from largeframes.cli.main import main
code = main(sys.argv[1:])
print([line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")][0])
sys.exit(code)
"""


def _write(path: Path, rows: int, timed: bool) -> None:
    """Write a wandering value with 1% missing, and if `timed` its ISO time before it."""
    rng = np.random.default_rng(0)
    values = (500 + 0.1 * rng.standard_normal(rows).cumsum()).round(5)
    columns = {"value": pa.array(values, mask=rng.random(rows) < 0.01)}
    if timed:
        columns = {"time": np.datetime64("2024-01-01", "s") + np.arange(rows)} | columns
    pyarrow.csv.write_csv(pa.table(columns), path)


def tables(quick: bool):
    rows = 10**6 if quick else 10**7
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "in.csv")
        for name, timed in (("a column", False), ("a timestamped log", True)):
            _write(path, rows, timed)
            ours = partial(load, str(path), ReadOptions(series=True))
            seconds = race({"ours": ours, "pandas": partial(pandas.read_csv, path)}, 3)
            detail = f"ours {duration(seconds['ours'])}; read_csv {duration(seconds['pandas'])}"
            ratio = seconds["ours"] / seconds["pandas"]
            yield Row(f"reading {name} of {rows:,} rows", ratio, "times as long", 3, detail, True)
            words = ["restore", path, "-o", path.with_name("out.csv"), "--force"]
            began = time.perf_counter()
            report = subprocess.check_output([sys.executable, "-c", _MEASURED, *words], text=True)
            detail = f"{duration(time.perf_counter() - began)}; {path.stat().st_size / 1e6:.0f} MB"
            peak = 1024 * int(report.split()[-1]) / 1e9
            yield Row(f"the whole command on {name}", peak, "GB", 1.5, detail, at_most=True)
