"""risk.html: one file that holds its own figures and style, and runs no script."""

import calendar
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np

from raywx.catalogue.risk import charts, summary
from raywx.catalogue.risk.assessment import LARGE_PERIOD, Assessment
from raywx.catalogue.risk.curves import CONFIDENCE
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.points import position_label
from raywx.evaluation.report.figures.canvas import Quantity, power_of_ten, report_style
from raywx.evaluation.report.figures.projection import Projection

_MAPS, _FOOTPRINTS, _TABLED_EVENTS = 5, 6, 10
_HEADLINE_PERIODS = (200, 100, 50, 20, 10, 5, 2)


@dataclass(frozen=True)
class Picture:
    title: str
    uri: str
    remark: str = ""


def render(result: Assessment) -> str:
    """The text of risk.html."""
    packages = ("raywx.catalogue.risk", "raywx.evaluation.report")
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in packages]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    inputs, gallery = result.inputs, _Gallery(result)
    environment.filters |= {
        "amount": summary.amount,
        "years": summary.years_text,
        "count": "{:,.0f}".format,
        "level": gallery.level_text,
        "units": _typeset,
    }
    with report_style():
        pictures = {
            "losses": gallery.loss_curves(),
            "maps": gallery.maps(),
            "cities": gallery.cities(),
            "footprints": gallery.footprints(),
            "season": gallery.season(),
            "clustering": gallery.clustering(),
        }
    exceedance = result.exceedance.loc[result.periods]
    supported = exceedance.dropna(subset="oep").index.tolist()
    headline = [period for period in _HEADLINE_PERIODS if period in supported] or supported
    return environment.get_template("risk.html").render(
        result=result,
        record=inputs.store.record,
        summary=summary.summary_record(result),
        region=_region(gallery.grid),
        quantity=gallery.quantity,
        pictures=pictures,
        exceedance=exceedance.to_dict("index"),
        headline_period=next(iter(headline), None),
        rough_period=result.hazard.longest_period / summary.ROUGH_RATIO,
        rough_ratio=summary.ROUGH_RATIO,
        large_period=LARGE_PERIOD,
        worst=result.worst[:_TABLED_EVENTS].to_dict("records"),
        position=position_label,
        month_name=calendar.month_name,
    )


def _region(grid: OutputGrid) -> str:
    first, last = (position_label(grid.lat[i], grid.lon[i]) for i in (0, -1))
    return (
        f"all longitudes, {first.split()[0]} to {last.split()[0]}"
        if grid.wraps
        else f"{first} to {last}"
    )


def _typeset(units: str) -> str:
    return Quantity.from_sample(0, "", units, np.ones(1)).unit


class _Gallery:
    """Draws an assessment's pictures. A section with nothing to show gets none."""

    def __init__(self, result: Assessment) -> None:
        self._result, self._store = result, result.inputs.store
        record, definition = self._store.record, self._store.definition
        self.grid = OutputGrid(np.array(record.lat), np.array(record.lon))
        self._projection = Projection(self.grid)
        self._colors = "YlOrRd" if definition.sign > 0 else "YlGnBu_r"
        name = "gust" if result.inputs.damage.gust_factor else definition.variable.replace("_", " ")
        if definition.summed:
            name = f"{definition.window_hours:g}-hour {name}"
        self.quantity = Quantity.from_sample(
            0, name, definition.units, self._store.reference.threshold
        )

    def level_text(self, value: float) -> str:
        return f"{value / self.quantity.factor:.4g}".replace("-", "\N{MINUS SIGN}")

    def loss_curves(self) -> list[Picture]:
        table = self._result.exceedance.dropna(subset="oep")
        if len(table) < 2 or not (top := table.max(axis=None)):
            return []
        exponent = 3 * int(np.log10(top) // 3)
        size = {0: "", 3: "thousands", 6: "millions", 9: "billions"}.get(exponent)
        size = f"units of {power_of_ten(exponent)}" if size is None else size
        units = _typeset(self._result.inputs.loss_units)
        titles = {"oep": "OEP: the year's largest event", "aep": "AEP: the year's total"}
        return [
            Picture(
                title,
                charts.return_curve(
                    table.index.to_numpy(),
                    table[[name, f"{name}_low", f"{name}_high"]].to_numpy() / 10.0**exponent,
                    f"loss ({size})" if size else "loss",
                    top=top / 10.0**exponent,
                ),
                units,
            )
            for name, title in titles.items()
        ]

    def maps(self) -> list[Picture]:
        maps = self._result.maps.dropna("period", how="all") / self.quantity.factor
        if not maps.sizes["period"]:
            return []
        maps = maps.isel(period=slice(-_MAPS, None))
        periods, levels = maps["period"].to_numpy(), maps["level"].to_numpy()
        pictures = [
            Picture(f"Once in {summary.years_text(period)}", self._map(level, levels))
            for period, level in zip(periods, levels, strict=True)
        ]
        middle = np.abs(np.log(periods / 100)).argmin()
        half = (maps["high"] - maps["low"]).to_numpy()[middle] / 2
        if np.isfinite(half).any():
            label = f"half of the {CONFIDENCE:.0%} interval ({self.quantity.unit})"
            uri = charts.field_map(self._projection, half, (0, np.nanmax(half)), label, "Blues")
            pictures.append(Picture(f"Uncertainty at {summary.years_text(periods[middle])}", uri))
        return pictures

    def cities(self) -> list[Picture]:
        pictures, factor = [], self.quantity.factor
        groups: Any = self._result.cities.dropna(subset="level").groupby("point", sort=False)
        for point, rows in groups:
            periods, maxima = self._result.hazard.reference_maxima(point)
            uri = charts.return_curve(
                rows["return_period"].to_numpy(),
                rows[["level", "low", "high"]].to_numpy() / factor,
                self.quantity.label,
                reference=(periods, maxima / factor),
            )
            city, lat, lon = rows[["city", "lat", "lon"]].iloc[0]
            pictures.append(Picture(city, uri, f"grid point {position_label(lat, lon)}"))
        return pictures

    def footprints(self) -> list[Picture]:
        worst = self._result.worst[:_FOOTPRINTS]
        if not len(worst):
            return []
        fields = self._store.footprints(worst["event"].to_numpy()).to_numpy()
        fields *= self._result.hazard.factor / self.quantity.factor
        return [
            Picture(
                f"Event {event['event']}",
                self._map(field, fields),
                f"{event['time'].replace('T', ' ')}, loss {summary.amount(event['loss'])}",
            )
            for event, field in zip(worst.to_dict("records"), fields, strict=True)
        ]

    def season(self) -> list[Picture]:
        table, pictures = self._result.season, []
        if table["events_a_year"].any():
            uri = charts.by_month(table["month"], table["events_a_year"], "events a year")
            pictures.append(Picture("Events by month", uri))
        if table["aal"].any():
            uri = charts.by_month(table["month"], 100 * table["aal_share"], "share of the AAL (%)")
            pictures.append(Picture("Loss by month", uri))
        return pictures

    def clustering(self) -> list[Picture]:
        losses = self._result.losses
        counted = {"All events": losses.counts, "Large events": self._result.large_counts}
        return [
            Picture(title, charts.annual_counts(counts, losses.weight))
            for title, counts in counted.items()
            if counts.any() and len(counts) > 1
        ]

    def _map(self, field: np.ndarray, alongside: np.ndarray) -> str:
        """A map on a color scale that holds all the fields `alongside`."""
        limits = float(np.nanmin(alongside)), float(np.nanmax(alongside))
        return charts.field_map(self._projection, field, limits, self.quantity.label, self._colors)
