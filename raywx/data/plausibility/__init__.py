"""Check that fields hold plausible values, while they are read for another purpose.

A `ValueScreen` watches one reader and builds a small `Summary`. Summaries of consecutive times can
be added, so workers can each read a part while the driver judges the whole.
"""

from raywx.data.plausibility.faults import Fault, distinct, judge
from raywx.data.plausibility.sampling import sample
from raywx.data.plausibility.scales import Baseline, Scale
from raywx.data.plausibility.screen import ValueScreen, compared_level
from raywx.data.plausibility.summary import Summary

__all__ = [
    "Baseline",
    "Fault",
    "Scale",
    "Summary",
    "ValueScreen",
    "compared_level",
    "distinct",
    "judge",
    "sample",
]
