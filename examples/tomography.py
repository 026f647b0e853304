"""Reconstruct the Shepp-Logan phantom from a saturating detector with dead channels."""

import numpy as np
import skimage
from common import arguments, ladder, save, scored, show_images

import largeframes as lf

parser = arguments(__doc__, "tomography.png")
parser.add_argument("--side", type=int, default=256, help="of the picture, in pixels")
options, rng = parser.parse_args(), np.random.default_rng(0)
side = options.side
phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))
radon = lf.RadonFrame(phantom.shape, np.linspace(0, np.pi, 20 + side // 8, endpoint=False))

sinogram = radon @ phantom + side / 1600 * rng.standard_normal(radon.dimsd)
sinogram = sinogram.astype(np.float32)
limit = np.float32(np.quantile(sinogram, 0.8))
dead = np.broadcast_to(rng.random(radon.detectors) < 0.04, radon.dimsd)
seen = np.where(dead, 0, np.minimum(sinogram, limit))

results = ladder(radon, seen, dead, limit, smoothness=side / 115, weight=(side / 360) ** 2)
save(show_images({"original": phantom, **scored(results, phantom)}, 0, 0.6), options.output)
