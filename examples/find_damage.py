"""Recover a picture from a redundant frame, without being told which coefficients are wild."""

import numpy as np
import skimage
from common import arguments, save, scored, show_images

import largeframes as lf

options, rng = arguments(__doc__, "find_damage.png").parse_args(), np.random.default_rng(0)
picture = skimage.transform.downscale_local_mean(skimage.data.camera() / 255, 2)
frame = lf.DCTFrame.random((360, 400), picture.size, rng=rng)

stamp = skimage.transform.resize(~skimage.data.horse(), frame.dimsd, order=0)
wild = rng.random(frame.dimsd) < np.where(stamp, 0.15, 0.01)
coefficients = frame @ picture.ravel() + 0.003 * rng.standard_normal(frame.dimsd)
coefficients += 3 * wild * rng.standard_normal(frame.dimsd)

trusting = lf.reconstruct(frame, coefficients)
result = lf.reconstruct(frame, coefficients, outliers=True)
print(result.message)

results = {"least squares": trusting.x, "outliers=True": result.x}
panels = scored({name: x.reshape(picture.shape) for name, x in results.items()}, picture)
mask = {f"{result.outliers.sum():,} found, of {wild.sum():,} wild": 1.0 * result.outliers}
save(show_images({"original": picture, **panels, **mask}, 0, 1), options.output)
