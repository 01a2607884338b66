"""One output, its GCM and the baselines, on shared days and one grid, ready to be scored."""

from typing import Any

from raywx.evaluation import baselines, seasons
from raywx.evaluation.data import Comparison, Fields
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics.table import Sides, Table
from raywx.evaluation.subsets import Take, box, of_comparison, of_members

PATCH_SIDE = 3


class MethodComparison:
    """`rows` holds each row's members; `sides` the resamples that all its tables share."""

    def __init__(
        self, comparison: Comparison, with_baselines: bool, resamples: int, seed: int
    ) -> None:
        self._comparison, self._seed = comparison, seed
        self.matched = matched = seasons.match(comparison)
        self.sides = Sides.draw(matched, resamples, seed)
        mapped = baselines.quantile_mappings(comparison, matched.gcm) if with_baselines else {}
        self.rows = {"gcm": matched.gcm, **mapped, "raywx": matched.raywx, "floor": [matched.floor]}

    def table(self, variables: slice, grid: OutputGrid) -> Table:
        return self._table(self._part(box(variables)), box(variables), grid)

    def patch(self, variables: slice, grid: OutputGrid) -> dict[str, Any] | None:
        """MBCn beside the other rows, on a few points in the middle that are neighbors."""
        rows = _middle(len(grid.lat), grid.north_offset)
        columns = _middle(len(grid.lon), grid.east_offset)
        take, patch = box(variables, rows, columns), OutputGrid(grid.lat[rows], grid.lon[columns])
        part = self._part(take)
        if part["gcm"][0].values[0].size < 2:
            return None
        mbcn = baselines.mbcn(of_comparison(self._comparison, take), part["gcm"], self._seed)
        last = {row: part.pop(row) for row in ("raywx", "floor")}
        table = self._table({**part, "mbcn": mbcn, **last}, take, patch)
        return {
            "lat": patch.lat.tolist(),
            "lon": patch.lon.tolist(),
            "rows": table.rows(),
            "differences": table.differences(),
        }

    def records(self, take: Take) -> dict[str, list[Fields]]:
        """What a risk measure is shown for: the GCM, seasonal EQM, raywx and the reference."""
        shown: dict[str, list[Fields]] = {
            row: self.rows[row] for row in ("gcm", "eqm_seasonal", "raywx") if row in self.rows
        }
        shown["reference"] = [self.matched.reference]
        return {row: of_members(members, take) for row, members in shown.items()}

    def _part(self, take: Take) -> dict[str, list[Fields]]:
        return {row: of_members(members, take) for row, members in self.rows.items()}

    def _table(self, rows: dict[str, list[Fields]], take: Take, grid: OutputGrid) -> Table:
        return Table(rows, of_members([self.matched.reference], take)[0], grid, self.sides)


def _middle(count: int, offset: int | None) -> slice:
    step = offset or count
    first = max(0, (count - 1 - (PATCH_SIDE - 1) * step) // 2)
    return slice(first, first + PATCH_SIDE * step, step)
