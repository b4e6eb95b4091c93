"""The notes of the plans that are made within limits, or by a baseline."""

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.methods import _why_turned_away


def checked_notes(layout: Layout, *, baseline: bool = False) -> list[str]:
    """Why load is turned away. NoPlanError if all is, unless a baseline's sites are to blame."""
    arrays, notes = layout.arrays, _why_turned_away(layout)
    if arrays.kinds and not Layout(arrays).in_stock(np.flatnonzero(arrays.useful)).any():
        prices = (arrays.site_cost[:, None] + arrays.price[:-1])[
            (arrays.allowed.T & arrays.useful).T
        ]
        raise NoPlanError(
            f"No load can be admitted for a cost of {arrays.max_cost:g}: the cheapest server "
            f"within reach of any costs {prices.min():g}. Raise --max-cost."
        )
    if notes and not len(layout.apps) and not (baseline and arrays.kinds):
        raise NoPlanError("\n  ".join(["No load can be admitted.", *notes]))
    if baseline and not layout.admits_all:
        notes.append("A baseline's sites follow its rule alone: delay-aware may admit more.")
    return notes
