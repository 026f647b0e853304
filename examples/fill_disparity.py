"""Fill the real gaps in the disparity map of a stereo pair."""

import numpy as np
import skimage
from common import arguments, save, show_images

import largeframes as lf

options = arguments(__doc__, "fill_disparity.png").parse_args()
disparity = skimage.data.stereo_motorcycle()[2]
known = np.isfinite(disparity)
result = lf.restore(disparity)
print(f"{1 - known.mean():.1%} unknown; {result}")

panels = {f"measured, {1 - known.mean():.0%} unknown (white)": disparity, "restored": result.x}
figure = show_images(panels, disparity[known].min(), disparity[known].max(), "viridis")
figure.set_size_inches(1.6 * figure.get_size_inches())
save(figure, options.output)
