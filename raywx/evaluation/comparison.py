"""Compares raywx with the raw GCM and the baselines, on the same days and grid."""

from typing import Any

from raywx.evaluation import baselines, seasons
from raywx.evaluation.data import Fields, Selector, StageFields, box, subset_members
from raywx.evaluation.grid import OutputGrid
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

    def patch(self, variables: slice, grid: OutputGrid) -> dict[str, Any] | None:
        """Score MBCn and the other methods on a few central points, as MBCn is too slow for all."""
        rows = _middle(len(grid.lat), grid.north_offset)
        columns = _middle(len(grid.lon), grid.east_offset)
        selector, patch = (
            box(variables, rows, columns),
            OutputGrid(grid.lat[rows], grid.lon[columns]),
        )
        part = self._subset(selector)
        if part["gcm"][0].values[0].size < 2:
            return None
        mbcn = baselines.mbcn(self._fields.subset(selector), part["gcm"], self._seed, self._rain)
        last = {row: part.pop(row) for row in ("raywx", "floor")}
        table = self._table({**part, "mbcn": mbcn, **last}, selector, patch)
        return {
            "lat": patch.lat.tolist(),
            "lon": patch.lon.tolist(),
            "rows": table.rows(),
            "differences": table.differences(),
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


def _middle(count: int, offset: int | None) -> slice:
    step = offset or count
    first = max(0, (count - 1 - (PATCH_SIDE - 1) * step) // 2)
    return slice(first, first + PATCH_SIDE * step, step)
