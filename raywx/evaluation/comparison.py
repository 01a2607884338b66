"""Compares raywx with the raw GCM and the baselines, on the same days and grid."""

from itertools import product
from typing import Any

import numpy as np

from raywx.evaluation import baselines, seasons
from raywx.evaluation.data import Fields, Selector, StageFields, box, subset_members
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import dependence
from raywx.evaluation.metrics.table import Resamplings, ScoreTable

PATCH_SIDE = 3


class MethodComparison:
    """Runs the baselines for one stage, and scores every method on the same resamples.

    Attributes:
        matched: The stage's records on their shared days of the year.
        rows: Each method's test members, by its key in scores.json.
        resamplings: The bootstrap resamples that all of the tables share.
    """

    def __init__(
        self,
        fields: StageFields,
        rain: baselines.Rain,
        with_baselines: bool,
        resamples: int,
        seed: int,
    ) -> None:
        self._fields, self._rain, self._seed = fields, rain, seed
        self.matched = matched = seasons.match(fields)
        self.resamplings = Resamplings.from_records(matched, resamples, seed)
        mapped = baselines.quantile_mappings(fields, matched.gcm, rain) if with_baselines else {}
        self.rows = {"gcm": matched.gcm, **mapped, "raywx": matched.raywx, "floor": [matched.floor]}

    def table(self, variables: slice, grid: OutputGrid) -> ScoreTable:
        return self._table(self._subset(box(variables)), box(variables), grid)

    def patch(self, names: list[str], grid: OutputGrid) -> dict[str, Any] | None:
        """Score MBCn and the other methods on a few central points, as MBCn is too slow for all.

        `names` are the variables to use, which are the first ones.
        """
        variables = slice(len(names))
        known = ~np.isnan(self.matched.raywx[0].values[0, variables])
        rows, columns = max(
            product(
                _central(len(grid.lat), grid.north_offset),
                _central(len(grid.lon), grid.east_offset),
            ),
            key=lambda place: np.count_nonzero(known[:, place[0], place[1]]),
        )
        selector = box(variables, rows, columns)
        patch, part = OutputGrid(grid.lat[rows], grid.lon[columns]), self._subset(selector)
        mbcn = baselines.mbcn(self._fields.subset(selector), part["gcm"], self._seed, self._rain)
        if mbcn is None:
            return None
        last = {row: part.pop(row) for row in ("raywx", "floor")}
        part |= {"mbcn": mbcn, **last}
        table = self._table(part, selector, patch)
        records = part | {"reference": [self.matched.reference.subset(selector)]}
        return {
            "lat": patch.lat.tolist(),
            "lon": patch.lon.tolist(),
            "rows": table.rows(),
            "differences": table.differences(),
            "dependence": dependence.describe(records, names, patch, self.resamplings),
        }

    def records(self, selector: Selector) -> dict[str, list[Fields]]:
        """The records to describe extremes of: the GCM, seasonal EQM, raywx and the reference."""
        shown: dict[str, list[Fields]] = {
            row: self.rows[row] for row in ("gcm", "eqm_seasonal", "raywx") if row in self.rows
        }
        shown["reference"] = [self.matched.reference]
        return {row: subset_members(members, selector) for row, members in shown.items()}

    def _subset(self, selector: Selector) -> dict[str, list[Fields]]:
        return {row: subset_members(members, selector) for row, members in self.rows.items()}

    def _table(
        self, rows: dict[str, list[Fields]], selector: Selector, grid: OutputGrid
    ) -> ScoreTable:
        return ScoreTable(rows, self.matched.reference.subset(selector), grid, self.resamplings)


def _central(count: int, offset: int | None) -> list[slice]:
    """Every place for a patch along one axis, the most central first."""
    step = offset or max(count // PATCH_SIDE, 1)
    middle = max(0, (count - 1 - (PATCH_SIDE - 1) * step) // 2)
    span = (len(range(middle, count, step)[:PATCH_SIDE]) - 1) * step + 1
    firsts = sorted(range(count - span + 1), key=lambda first: abs(first - middle))
    return [slice(first, first + span, step) for first in firsts]
