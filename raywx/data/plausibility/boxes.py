"""The checks of fields in a regional run, over the cells that the run uses.

A small box can well be dry, uniform or calm all over, and its mean jumps with the weather. So only
the checks that hold anywhere are made.
"""

from collections.abc import Iterator

import numpy as np

from raywx.data.boxes import node_weights
from raywx.data.plausibility.faults import Fault, distinct
from raywx.data.plausibility.fields import (
    FieldBatch,
    beyond_limits,
    fill_values,
    is_fill_value,
    running_sum,
)
from raywx.data.plausibility.quantities import PhysicalQuantity
from raywx.data.plausibility.summary import Moments, StreamSummary, Summary
from raywx.data.reader.pieces import Piece
from raywx.data.times import TimeAxis
from raywx.sphere.domain import Domain

_FEWEST_CELLS = 100  # in fewer, an extreme often stands apart from all the other values
_MOST_SAMPLED = 400


def box_summary(
    key: str,
    piece: Piece,
    times: TimeAxis,
    stored: np.ndarray,
    domain: Domain,
    quantity: PhysicalQuantity,
) -> Summary:
    """The summary of consecutive stored fields (time, lat, lon) of one stream."""
    weights, variable = node_weights(piece.cells, domain), key.removeprefix("wind:")
    inside = weights.cut(stored)[weights.inside].T
    missing = piece.packing.missing(inside[:, None])[:, 0]
    if missing.all(axis=1).any():
        return Summary()  # the reader refuses this batch
    # A hole repeats one of its field's values, which changes neither extreme.
    stand_in = inside[np.arange(len(inside)), missing.argmin(axis=1), None]
    ever = ~missing.all(axis=0)
    cells = np.ascontiguousarray(np.where(missing, stand_in, inside)[:, None, ever])
    points = np.arange(0, cells.shape[2], cells.shape[2] // _MOST_SAMPLED + 1)
    fields = FieldBatch.from_stored(piece, times, cells, points)

    faults = [
        *_undeclared_mask(fields, variable, quantity),
        *beyond_limits(fields, variable, quantity),
    ]
    if cells.shape[2] >= _FEWEST_CELLS:
        faults += [f for f in fill_values(fields, variable, quantity) if f.certain]
    if quantity.intermittent:
        faults += running_sum(fields, variable)
    if (sparse := missing[:, ever].mean(axis=1) > 0.5).any():
        text = (
            f"{fields.where(int(sparse.argmax()))} lacks over half of its usual cells, which are "
            "filled in from the others; if that time is damaged, drop it (gaps are allowed)"
        )
        faults.append(Fault("fill", variable, text, False))
    stream = StreamSummary.from_box(fields, variable, quantity, distinct(faults))
    return Summary({key: stream}, {key: Moments.from_sample(fields.sample)})


def _undeclared_mask(
    fields: FieldBatch, variable: str, quantity: PhysicalQuantity
) -> Iterator[Fault]:
    """Find a usual fill value, such as -9999, that the quantity cannot take."""
    least, most = quantity.usual
    for extreme in (fields.low, fields.high):
        found = is_fill_value(fields, extreme) & (extreme != 0)
        if (found := found & ((extreme < least) | (extreme > most))).any():
            i = int(found.argmax())
            text = (
                f"{fields.where(i)} reaches {extreme[i]:g} {quantity.units}, like an undeclared "
                "fill value; if it marks missing cells, declare it in the attribute _FillValue"
            )
            yield Fault("fill", variable, text, True)
