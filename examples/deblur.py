"""Deblur bright lettering, seen by a noisy sensor with blown highlights and dead pixels."""

import numpy as np
import pylops
import scipy.signal
import skimage
from common import arguments, ladder, save, scored, show_images

options, rng = arguments(__doc__, "deblur.png").parse_args(), np.random.default_rng(0)
page = skimage.data.page()
letters = 1.0 * (page < skimage.filters.threshold_local(page, 35, offset=15))[5:125, 5:205]
bell = scipy.signal.windows.gaussian(11, 1.0)
blur = pylops.signalprocessing.Convolve2D(
    letters.shape, np.outer(bell, bell) / bell.sum() ** 2, offset=(5, 5)
)

blurred = blur @ letters + 0.03 * rng.standard_normal(letters.shape)
full_well, dead = np.quantile(blurred, 0.88), rng.random(letters.shape) < 0.05
seen = np.where(dead, 0, np.minimum(blurred, full_well))

results = ladder(blur, seen, dead, full_well, smoothness=0.1, weight=4e-3)
save(show_images({"original": letters, **scored(results, letters)}, 0, 1), options.output)
