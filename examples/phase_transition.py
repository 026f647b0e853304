"""Map where sparse signals can be recovered, with and without saturation."""

import numpy as np
import pylops
from common import arguments, save
from matplotlib.figure import Figure
from pylops.signalprocessing import DCT
from scipy.stats import norm

import largeframes as lf

D = 2**12


def recover(rng, saturated, measured, nonzero):
    """`measured` is a share of the dimension, and the other two are shares of that."""
    count, x = round(measured * D), np.zeros(D)
    support = rng.choice(D, round(nonzero * count), replace=False)
    x[support] = rng.standard_normal(len(support))
    frame = pylops.Restriction(D, rng.choice(D, count, replace=False)) @ DCT(D)
    c = frame @ x
    limit = np.quantile(np.abs(c), 1 - saturated) if saturated else None
    # The values beyond the limit say no more than that they are beyond it.
    y = lf.reconstruct(frame, c, saturation=limit, prior=lf.Sparsity(), rtol=0, maxiter=400).x
    return {"recovered": np.linalg.norm(y - x) < 1e-2 * np.linalg.norm(x)}


def donoho_tanner() -> tuple[np.ndarray, np.ndarray]:
    """Return the limit of recovery for Gaussian matrices, traced by the best threshold `t`."""
    t = np.linspace(0.01, 3, 200)
    return 2 * norm.pdf(t) / (t + 2 * (norm.pdf(t) - t * norm.sf(t))), 1 - t * norm.sf(
        t
    ) / norm.pdf(t)


def draw(results) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    measured, nonzero = donoho_tanner()
    for ax, share in zip(figure.subplots(1, 2, sharey=True), results.saturated.values, strict=True):
        rate = results.recovered.sel(saturated=share).mean("trial")
        mesh = ax.pcolormesh(
            results.measured, results.nonzero, rate.T, vmin=0, vmax=1, cmap="Blues"
        )
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.plot(measured, nonzero, "r", label="Donoho-Tanner")
        ax.set(title=f"{share:.0%} saturated", xlabel="measurements / dimension", **limits)
        ax.legend(loc="upper left")
    figure.axes[0].set_ylabel("nonzeros / measurements")
    figure.colorbar(mesh, label="share recovered to 1% in 400 iterations")
    return figure


def main() -> None:
    parser = arguments(__doc__, "phase_transition.png")
    parser.add_argument("--scheduler", help="a dask scheduler's address; by default it runs here")
    parser.add_argument("--trials", type=int, default=1)
    parser.add_argument("--steps", type=int, default=12, help="grid points along each axis")
    options = parser.parse_args()
    grid = {
        "saturated": [0.0, 0.1],
        "measured": np.linspace(0.1, 0.9, options.steps).tolist(),
        "nonzero": np.linspace(0.1, 0.75, options.steps).tolist(),
    }
    results = lf.sweep(
        recover, grid, trials=options.trials, client=options.scheduler, progress=True
    )
    save(draw(results), options.output)


if __name__ == "__main__":
    main()
