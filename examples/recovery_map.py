"""Map where saturated signals can be recovered, over redundancy and level, on a dask cluster.

Stop it at any time: the same command carries on from the store.
"""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from common import arguments, save
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from scipy.special import erf

import largeframes as lf

N = 2**14
GRID = {
    "redundancy": np.arange(1.25, 5.01, 0.25).tolist(),
    "level": (np.arange(2, 15) / 10).tolist(),
}


def recover(rng, redundancy, level):
    """`level` is in units of the coefficients' root mean square."""
    frame = lf.DCTFrame.random(N, round(N / redundancy), rng=rng)
    x = rng.standard_normal(frame.shape[1])
    limit = level * np.linalg.norm(x) / np.sqrt(N)
    result = lf.reconstruct(
        frame, np.clip(frame @ x, -limit, limit), saturation=limit, rtol=0, maxiter=200
    )
    return {"error": np.linalg.norm(result.x - x) / np.linalg.norm(x)}


def draw(results) -> Figure:
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    ax, digits = figure.subplots(), -np.log10(results.error.median("trial"))
    mesh = ax.pcolormesh(results.redundancy, results.level, digits.T, vmin=0, vmax=14)
    figure.colorbar(mesh, label="correct digits after 200 iterations (median)")
    # Coefficients are nearly Gaussian, so a share erf(level / √2) of them is unsaturated.
    levels, limits = np.linspace(0.15, 1.45, 100), ax.get_xlim()
    ax.plot(1 / erf(levels / np.sqrt(2)), levels, "r--", label="d coefficients unsaturated")
    ax.set(xlim=limits, xlabel="redundancy n / d", ylabel="saturation level / rms coefficient")
    ax.set_title(f"Recovery from saturation, n = {N:,}")
    ax.legend()
    return figure


def main() -> None:
    parser = arguments(__doc__, "recovery_map.png")
    parser.add_argument(
        "--scheduler", help="a dask scheduler's address; by default a local cluster"
    )
    parser.add_argument("--store", type=Path, default=Path("output", "recovery_map.zarr"))
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--every", type=int, default=1, help="keep only every so many grid values")
    options = parser.parse_args()
    grid = {name: values[:: options.every] for name, values in GRID.items()}
    with ExitStack() as stack:
        client = options.scheduler
        if client is None:
            private = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
            }
            client = stack.enter_context(
                Client(stack.enter_context(LocalCluster(threads_per_worker=1, **private)))
            )
        results = lf.sweep(
            recover, grid, trials=options.trials, client=client, store=options.store, progress=True
        )
    save(draw(results), options.output)


if __name__ == "__main__":
    main()
