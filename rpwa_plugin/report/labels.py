"""Labels beside points, placed so that they cover no other label and as little else as can be."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from rich.cells import cell_len

from rpwa_plugin.report.figures import INK
from rpwa_plugin.report.positions import Points

_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))
_BACKING = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.75}


class Label(NamedTuple):
    at: Points
    text: str
    size: float
    gap: float
    bold: bool
    colour: str = INK


def place_labels(axes: Axes, labels: Iterable[Label], marks: Points, lines: Points) -> None:
    """Earlier labels choose first, and one that finds no room is left out.

    The axes' unit must be the printer's point. `marks` are points that a label may not cover,
    and `lines` are points that it had better not.
    """
    limits = np.array([axes.get_xlim(), axes.get_ylim()]).T
    taken, halves = np.empty((0, 2)), np.empty((0, 2))
    for label in labels:
        rows = label.text.split("\n")
        width = max(map(cell_len, rows)) * (0.68 if label.bold else 0.6)
        half = np.array([width, 1.25 * len(rows)]) * label.size / 2
        options, others = [], marks[(marks != label.at).any(axis=1)]
        for side in np.array(_SIDES):
            centre = label.at + side * (half + label.gap / np.linalg.norm(side))
            inside = (limits[0] <= centre - half).all() and (centre + half <= limits[1]).all()
            covered = _count(marks, centre, half + 2)
            if inside and not _count(taken, centre, half + halves) and (label.bold or not covered):
                crowding = _count(others, centre, half + 9)  # it could pass for their label
                cost = 20 * covered + 6 * crowding + _count(lines, centre, half + 3)
                options.append((cost, centre, side))
        if options:
            _, centre, side = min(options, key=lambda option: option[0])
            taken, halves = np.vstack([taken, centre]), np.vstack([halves, half])
            axes.text(
                centre[0] - side[0] * half[0],
                centre[1],
                label.text,
                ha=("center", "left", "right")[side[0]],
                va="center",
                size=label.size,
                weight="bold" if label.bold else "normal",
                color=label.colour,
                bbox=_BACKING,
                zorder=6,
            )


def _count(points: Points, centre: Points, reach: Points) -> int:
    return int((np.abs(points - centre) < reach).all(axis=1).sum())
