"""Cut a figure's panels out of its image and put them in one column, for a narrow screen."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

_GAP = 0.15  # inches between panels
_EDGE = 2  # pixels around a panel's box, which the smoothed edges of its letters may reach


def stacked(figure: Figure, png: bytes) -> bytes | None:
    """Return a figure's PNG rearranged, or None if its panels are in one column already."""
    if len({round(ax.get_position(original=True).x0, 2) for ax in figure.axes}) < 2:
        return None
    whole = Image.open(io.BytesIO(png)).convert("RGB")
    per_inch = whole.width / figure.get_figwidth()
    tiles = []
    for part in [*figure.legends, *figure.axes]:
        box = part.get_tightbbox()
        assert box is not None
        labels = part.bbox.x0 - box.x0 if isinstance(part, Axes) else 0
        tile = _cut(whole, box.transformed(figure.transFigure.inverted()))
        tiles.append((tile, round(labels / figure.dpi * per_inch)))

    # The panels' frames line up, however wide the labels on their left.
    frame, gap = max(labels for _, labels in tiles), round(_GAP * per_inch)
    lefts = [frame - labels if labels else 0 for _, labels in tiles]
    tops = np.cumsum([0, *(tile.height + gap for tile, _ in tiles)]).tolist()
    width = max(left + tile.width for left, (tile, _) in zip(lefts, tiles, strict=True))
    column = Image.new("RGB", (width, tops[-1] - gap), "white")
    for (tile, _), left, top in zip(tiles, lefts, tops, strict=False):
        column.paste(tile, (left, top))
    file = io.BytesIO()
    column.quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png")  # a palette keeps it small
    return file.getvalue()


def _cut(image: Image.Image, box: Bbox) -> Image.Image:
    """Return a part of an image, given as fractions of its sides from the lower left corner."""
    left, right = box.intervalx * image.width + (-_EDGE, _EDGE)
    bottom, top = (1 - box.intervaly) * image.height + (_EDGE, -_EDGE)
    return image.crop(
        (max(left, 0), max(top, 0), min(right, image.width), min(bottom, image.height))
    )
