"""Run the benchmarks and print a Markdown table. The exit code is 1 if a target is missed."""

import argparse
import importlib
import json
import platform
import sys
from importlib.metadata import version
from pathlib import Path

from largeframes.kernels.runtime.pool import thread_count

#: Each suite is a generator of rows, named after its function in one of these modules.
SUITES = {
    "erasures": "solving",
    "saturation": "solving",
    "release": "releases",
    "first": "first_calls",
    "small": "first_calls",
    "loops": "solving",
    "threads": "solving",
    "composed": "composing",
    "products": "composing",
    "deblurring": "imaging",
    "mri": "imaging",
    "gabor": "imaging",
    "nonuniform": "imaging",
    "sparse": "priors",
    "variation": "priors",
    "nonnegative": "priors",
    "weights": "untuned",
    "outliers": "untuned",
    "counts": "untuned",
    "brain": "untuned",
    "projections": "instruments",
    "wavelets": "instruments",
    "discs": "instruments",
    "tooth": "instruments",
    "pipelines": "pipelines",
    "blurs": "default_calls",
    "stacks": "default_calls",
    "scans": "default_calls",
    "given": "default_calls",
    "volume": "microscopy",
    "microscope": "microscopy",
    "tiles": "microscopy",
    "files": "microscopy",
    "imperfect": "imperfect",
    "alarms": "imperfect",
    "general": "general",
    "experiments": "sweeping",
    "cluster": "sweeping",
    "stack": "spreading",
    "split": "spreading",
    "cube": "spreading",
    "restoring": "restoring",
    "temperatures": "fields",
    "validation": "fields",
    "declipping": "sound",
    "series": "series",
    "tables": "tables",
    "writing": "writing",
    "calibration": "calibration",
    "memory": "scale",
    "billion": "scale",
    "growth": "scale",
    "roofline": "scale",
    "startup": "scale",
}
NEED_DATA = ("temperatures", "declipping", "brain", "discs", "tooth", "series")
NEED_DATA += ("blurs", "stacks", "scans", "given", "imperfect", "alarms", "files")

#: The suites of the manual's chart: those that race another library on the most usual problems.
CHARTED = ("erasures", "saturation", "deblurring", "mri", "projections", "wavelets", "pipelines")


def draw(rows, path: Path) -> None:
    """Chart every speed ratio."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if row.unit == "times faster"][::-1]
    figure = Figure(figsize=(8.5, 0.7 + 0.26 * len(rows)), layout="constrained")
    ax, names = figure.subplots(), [row.workload for row in rows]
    colours = ["#3b7dd8" if row.figure > 1 else "#d8643b" for row in rows]
    ax.barh(names, [row.figure - 1 for row in rows], left=1, color=colours)
    for height, row in enumerate(rows):
        ax.text(1.04 * max(row.figure, 1), height, f"{row.figure:.1f}", va="center", size=9)
    ax.set(
        xscale="log",
        xlim=(0.7 * min(1, *(row.figure for row in rows)), 2 * max(row.figure for row in rows)),
        xlabel="times faster than the fastest peer",
    )
    ax.set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    ax.minorticks_off()
    ax.margins(y=0.01)
    ax.axvline(1, color="grey", linewidth=1)
    figure.savefig(path, dpi=100)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="smaller problems, in a few minutes")
    parser.add_argument("--chart", type=Path, help="chart these suites, or the usual ones")
    parser.add_argument("--json", type=Path, help="save the rows here")
    parser.add_argument(
        "--data", type=Path, help="the folder of recordings, temperatures and scans"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suites: {', '.join(unknown)}")
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pylops", "numba")
    )
    print(f"{thread_count()} threads, Python {platform.python_version()}, {packages}\n")
    print("| workload | result | target | detail |\n| --- | --- | --- | --- |")
    rows = []
    for name in arguments.suites or (CHARTED if arguments.chart else SUITES):
        suite = getattr(importlib.import_module(SUITES[name]), name)
        if name in NEED_DATA and not arguments.data:
            print(f"| {name} | skipped: it needs --data | | |")
            continue
        for row in suite(arguments.quick, *[arguments.data] * (name in NEED_DATA)):
            print(row.markdown(), flush=True)
            rows.append(row)
    if arguments.json:
        arguments.json.write_text(json.dumps([row._asdict() for row in rows], default=float))
    if arguments.chart:
        draw(rows, arguments.chart)
    return int(not all(row.met for row in rows))


if __name__ == "__main__":
    sys.exit(main())
