"""Compressed-sensing MRI: a quarter of k-space, and wavelet sparsity with no weight to pick."""

import numpy as np
import pylops
import skimage
from common import arguments, save, scored, show_images
from pylops.signalprocessing import FFT2D

import largeframes as lf

SHAPE, SIGMA = (322, 276), 0.005

options, rng = arguments(__doc__, "sparse_mri.png").parse_args(), np.random.default_rng(0)
y, x = np.indices(SHAPE) / np.reshape(SHAPE, (2, 1, 1)) - 0.5
magnitude = skimage.transform.resize(skimage.data.shepp_logan_phantom(), SHAPE)
image = magnitude * np.exp(3j * (x**2 + y))  # a scanner's images have a smooth phase

# Low frequencies hold most of the energy, so they are sampled more densely.
measured = rng.random(image.shape) < 0.1 + np.exp(-((np.hypot(x, y) / 0.23) ** 2))
scanner = pylops.Restriction(image.size, np.flatnonzero(measured), dtype=complex) @ FFT2D(
    image.shape, ifftshift_before=True, fftshift_after=True
)
count = scanner.shape[0]
samples = scanner @ image + SIGMA * rng.standard_normal(2 * count).view(complex)

wavelets = lf.Sparsity("auto", lf.WaveletFrame(SHAPE, "haar", 2, undecimated=True))
scanner.dims = SHAPE
result = lf.reconstruct(scanner, samples.astype(np.complex64), prior=wavelets, rtol=1e-3)
print(f"{measured.mean():.0%} measured; weight {result.weight:.2g}, {result.iterations} iterations")

found = {"zero filled": (scanner.H @ samples).reshape(image.shape), "wavelets": result.x}
panels = {"original": image, "k-space samples": 0.6 * measured, **scored(found, image)}
save(show_images({title: np.abs(each) for title, each in panels.items()}, 0, 0.6), options.output)
