"""Deblur the Hubble deep field, seen by a sensor with blown highlights and dead pixels."""

import numpy as np
import pylops
import scipy.signal
import skimage
from common import arguments, save, scored, show_images

import largeframes as lf

options, rng = arguments(__doc__, "deblur.png").parse_args(), np.random.default_rng(0)
sky = skimage.color.rgb2gray(skimage.data.hubble_deep_field())[200:584, 300:684]
bell = scipy.signal.windows.gaussian(11, 1.5)
blur = pylops.signalprocessing.Convolve2D(
    sky.shape, np.outer(bell, bell) / bell.sum() ** 2, offset=(5, 5)
)

blurred = blur @ sky + 1e-3 * rng.standard_normal(sky.shape)
full_well, dead = np.quantile(blurred, 0.98), rng.random(sky.shape) < 0.02
seen = np.where(dead, 0, np.minimum(blurred, full_well))

smooth = {"regularizer": 0.02 * pylops.Gradient(sky.shape, kind="forward"), "rtol": 1e-6}
results = {
    "damage ignored": lf.reconstruct(blur, seen, **smooth).x,
    "damaged pixels dropped": lf.reconstruct(
        blur, seen, erased=dead | (seen >= full_well), **smooth
    ).x,
    "ours": lf.reconstruct(blur, seen, erased=dead, saturation=(None, full_well), **smooth).x,
}
panels = {"original": sky, **scored(results, sky)}
save(
    show_images({title: image[:192, 96:288] for title, image in panels.items()}, 0, 1),
    options.output,
)
