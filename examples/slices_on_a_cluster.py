"""Reconstruct a volume slice by slice on a dask cluster, with one weight chosen for them all."""

import tempfile

import dask.array
import numpy as np
import skimage
from common import arguments, save, scored, show_images
from distributed import Client

import largeframes as lf


def main() -> None:
    parser = arguments(__doc__, "slices_on_a_cluster.png")
    parser.add_argument("--side", type=int, default=160, help="of each slice, in pixels")
    parser.add_argument("--slices", type=int, default=32)
    options = parser.parse_args()
    side, rng = options.side, np.random.default_rng(0)
    volume = skimage.data.binary_blobs(side, 0.15, 3, volume_fraction=0.3, rng=0)
    volume = volume[..., : options.slices].astype(np.float32)

    scanner = lf.RadonFrame((side, side), np.linspace(0, np.pi, side // 6, endpoint=False))
    sinograms = scanner @ volume  # the last axis holds the slices
    sinograms += side / 100 * rng.standard_normal(sinograms.shape, np.float32)
    stack = dask.array.from_array(sinograms, chunks=(-1, -1, 8))

    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(dashboard_address=None, **local), tempfile.TemporaryDirectory() as store:
        prior = lf.TotalVariation("auto")
        result = lf.reconstruct(scanner, stack, prior=prior, within=(0, 1), rtol=1e-3, out=store)
        found = result.x.compute()
    print(result.message)

    title = next(iter(scored({"reconstruction": found}, volume)))
    panels = {"a slice": volume[..., 0], "its sinogram": sinograms[..., 0] / sinograms.max()}
    panels |= {title: found[..., 0], "across the slices": found[side // 2].T}
    save(show_images(panels, 0, 1), options.output)


if __name__ == "__main__":
    main()
