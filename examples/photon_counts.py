"""Deconvolve photon counts with saturated and hot pixels, with nothing to tune."""

import numpy as np
import scipy.signal
import skimage
from common import arguments, save, scored, show_images

import largeframes as lf

options, rng = arguments(__doc__, "photon_counts.png").parse_args(), np.random.default_rng(0)
scene = 400 * skimage.color.rgb2gray(skimage.data.astronaut())[20:200, 130:310]
bell = scipy.signal.windows.gaussian(11, 1.8)
blur = lf.ConvolutionFrame(np.outer(bell, bell) / bell.sum() ** 2, (170, 170))

full_well, hot = 330, rng.random(blur.dimsd) < 0.01
counts = np.where(hot, full_well, np.minimum(rng.poisson(blur @ scene), full_well))

untuned = {"loss": lf.Poisson(), "prior": "auto"}
trusting = lf.reconstruct(blur, counts, **untuned)
result = lf.reconstruct(blur, counts, saturation=(None, full_well), outliers=True, **untuned)
print(result.message)

true = scene[blur.window]
results = {
    "counts": counts,
    "damage ignored": trusting.x[blur.window],
    "damage handled": result.x[blur.window],
}
save(show_images({"original": true, **scored(results, true)}, 0, 400), options.output)
