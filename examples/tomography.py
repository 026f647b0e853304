"""Reconstruct the Shepp-Logan phantom from a saturating detector with dead channels."""

import numpy as np
import pylops
import scipy.sparse
import skimage
from common import arguments, ladder, save, scored, show_images

SIDE, VIEWS, CHANNELS = 80, 30, 116


def projector() -> pylops.LinearOperator:
    """Parallel beams: in each view, a pixel is shared between its two nearest channels."""
    y, x = (axis.ravel() - (SIDE - 1) / 2 for axis in np.indices((SIDE, SIDE)))
    angles = np.linspace(0, np.pi, VIEWS, endpoint=False)[:, None]
    channel, share = np.divmod(x * np.cos(angles) + y * np.sin(angles) + (CHANNELS - 1) / 2, 1)
    rows = (channel.astype(int) + CHANNELS * np.arange(VIEWS)[:, None]).ravel()
    entries = (
        np.append(1 - share, share),
        (np.append(rows, rows + 1), np.tile(np.arange(SIDE**2), 2 * VIEWS)),
    )
    matrix = pylops.MatrixMult(scipy.sparse.csr_array(entries, (VIEWS * CHANNELS, SIDE**2)))
    return pylops.LinearOperator(matrix, dims=(SIDE, SIDE), dimsd=(VIEWS, CHANNELS))


options, rng = arguments(__doc__, "tomography.png").parse_args(), np.random.default_rng(0)
phantom, radon = (
    skimage.transform.resize(skimage.data.shepp_logan_phantom(), (SIDE, SIDE)),
    projector(),
)

sinogram = radon @ phantom + 0.05 * rng.standard_normal(radon.dimsd)
limit, dead = np.quantile(sinogram, 0.8), np.broadcast_to(rng.random(CHANNELS) < 0.04, radon.dimsd)
seen = np.where(dead, 0, np.minimum(sinogram, limit))

results = ladder(radon, seen, dead, limit, smoothness=0.7, weight=0.05)
save(show_images({"original": phantom, **scored(results, phantom)}, 0, 0.6), options.output)
