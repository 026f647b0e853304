"""What ``--plot`` draws."""

import io
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from largeframes.files.access import check_target, saving_bytes
from largeframes.files.base import Loaded, Output
from largeframes.files.formats import format_of

_MAX_SERIES = 6

#: A longer series is drawn as its envelope, beside a close-up of its worst damage.
_MAX_POINTS = 2000
_CLOSE_UP_POINTS = 400


def new_figure(path: Path, force: bool) -> Any:
    """Check all that could stop the picture from being saved, before any work is done."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError('--plot needs matplotlib: pip install "largeframes[plot]"') from None
    check_target(path, force, (".png", ".pdf", ".svg", ".jpg"))
    return Figure(layout="constrained")


def saving_figure(figure: Any, path: Path, force: bool) -> AbstractContextManager[None]:
    """Write any picture now, and let it appear if the block succeeds."""
    if figure is None:
        return nullcontext()
    figure.savefig(content := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150)
    return saving_bytes(path, content.getvalue(), force)


def draw_before_and_after(
    figure: Any, samples: np.ndarray, erased: np.ndarray | None, output: Output
) -> None:
    source, mended = output.restoration()
    given, after = (np.abs(a) if a.dtype.kind == "c" else a for a in (samples, output.values))
    before = given if erased is None else np.where(erased, np.nan, given)
    axis = source.channel_axis
    arrays = [before, after, mended]
    arrays = [each[..., None] if axis is None else np.moveaxis(each, axis, -1) for each in arrays]
    shown = [n for n in range(arrays[0].shape[-1]) if n not in source.passive]
    if source.groups:  # there is room for only a few
        shown = [n for n in shown if arrays[2][..., n].any()] or shown
    lengths = [n for n in arrays[0].shape[:-1] if n > 1]
    arrays = [each[..., shown].reshape(*lengths, -1) for each in arrays]
    if arrays[0].ndim <= 2:
        _draw_series(figure, output, shown, arrays)
    else:
        _draw_images(figure, source, *arrays)


def _draw_series(figure: Any, output: Output, shown: list[int], arrays: list[np.ndarray]) -> None:
    before, after, mended = map(np.atleast_2d, arrays)
    source, count = output.restoration()[0], min(len(shown), _MAX_SERIES)
    places = np.arange(len(after)) / (output.rate or 1)
    label = "seconds" if output.rate else "sample"
    for name, coordinates, attributes in source.dimensions or ():
        if coordinates is not None and len(coordinates) == len(after):
            places = coordinates
            label = ", ".join(filter(None, [name, (attributes or {}).get("units")]))
    is_long = len(after) > _MAX_POINTS
    figure.set_size_inches(10, 0.8 + 2.2 * count)
    rows = figure.subplots(count, 1 + is_long, squeeze=False)
    for channel, axes in enumerate(rows):
        for own in [group.rows for group in source.groups[:_MAX_SERIES]] or [slice(None)]:
            middle = _worst_place(mended[own, channel])
            close = slice(max(middle - _CLOSE_UP_POINTS // 2, 0), middle + _CLOSE_UP_POINTS // 2)
            for ax, span in zip(axes, (slice(None), close), strict=False):
                _draw_line(ax, places[own][span], after[own, channel][span], "C1", "after")
                _draw_line(ax, places[own][span], before[own, channel][span], "C0", "before")
        if source.channel_names:
            axes[0].set_ylabel(source.channel_names[shown[channel]][:28])
    lines, labels = rows[0, 0].get_legend_handles_labels()
    figure.legend(lines[:2], labels[:2], loc="outside upper right", ncols=2)
    figure.supxlabel(label, size="medium")


def _worst_place(mended: np.ndarray) -> int:
    starts = np.arange(0, len(mended), _CLOSE_UP_POINTS)
    return int(starts[np.add.reduceat(mended, starts, dtype=int).argmax()]) + _CLOSE_UP_POINTS // 2


def _draw_line(ax: Any, places: np.ndarray, values: np.ndarray, colour: str, label: str) -> None:
    if len(values) <= _MAX_POINTS:
        style = ".-" if len(values) < 200 else "-"
        ax.plot(places, values, style, color=colour, label=label, linewidth=1)
        return
    starts = np.linspace(0, len(values), _MAX_POINTS // 2, endpoint=False).astype(int)
    low, high = (extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax))
    ax.fill_between(places[starts], low, high, color=colour, label=label, linewidth=0.5)


def _draw_images(
    figure: Any, source: Loaded, before: np.ndarray, after: np.ndarray, mended: np.ndarray
) -> None:
    """Draw the last two axes, of the slice whose damage is the median among those with any."""
    counts = mended.sum(axis=(-3, -2, -1))
    ranked = np.argsort(counts, axis=None)[-(int(np.count_nonzero(counts)) or 1) :]
    index = np.unravel_index(ranked[len(ranked) // 2], counts.shape)
    channels = slice(3) if after.shape[-1] == 3 else 0
    before, after = before[index][..., channels], after[index][..., channels]
    low, high = np.nanmin(after), np.nanmax(after)
    figure.set_size_inches(10, np.clip(0.5 + 4.6 * after.shape[0] / after.shape[1], 2.5, 8))
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, title, image in zip(axes, ("before", "after"), (before, after), strict=True):
        if image.ndim == 3:
            image = np.nan_to_num(np.clip((image - low) / ((high - low) or 1), 0, 1), nan=1)
        drawn = ax.imshow(image, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
        ax.set_title(f"{title}, slice {', '.join(map(str, index))}" if index else title)
    if _rows_run_upwards(source):
        axes[0].invert_yaxis()
    if after.ndim == 2:
        figure.colorbar(drawn, ax=axes)


def _rows_run_upwards(source: Loaded) -> bool:
    """Rows run upwards on a map whose latitudes rise, and in astronomers' viewers."""
    rows = source.dimensions[-2].coordinates if source.dimensions else None
    return format_of(source.path).name == "FITS" or (rows is not None and rows[-1] > rows[0])
