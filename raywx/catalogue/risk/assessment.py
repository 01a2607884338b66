"""All risk figures of one catalogue, exposure and damage function."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from raywx.catalogue.conditions import select_years
from raywx.catalogue.return_levels import ReturnLevels
from raywx.catalogue.risk import event_figures
from raywx.catalogue.risk.curves import LossCurves
from raywx.catalogue.risk.damage import Damage
from raywx.catalogue.risk.exposure import Exposure
from raywx.catalogue.risk.hazard import HazardFigures
from raywx.catalogue.risk.losses import Losses
from raywx.catalogue.risk.perturbation import PerturbedLosses, read_footprints
from raywx.catalogue.store import CatalogueStore
from raywx.errors import ConfigError
from raywx.progress import progress

_TABLE_PERIODS = (2, 5, 10, 20, 25, 50, 100, 200, 250, 500, 1000)
_LONG_PERIODS = (5000, 10_000)  # listed only for a catalogue that is long enough
_MAP_PERIODS = (2, 10, 50, 100, 200, 1000)
# An event is "large" if its loss reaches the OEP of this return period.
LARGE_PERIOD = 2
_EVENT_LOSSES = pa.schema({"event": pa.int64(), "year": pa.int64(), "loss": pa.float32()})


@dataclass(frozen=True)
class RiskInputs:
    """What is assessed. `periods` are the user's return periods, or None for the usual ones."""

    store: CatalogueStore
    exposure: Exposure
    damage: Damage
    where: str | None = None
    periods: np.ndarray | None = None

    @property
    def loss_units(self) -> str:
        units = self.exposure.units
        return f"index in {units}" if self.damage.is_index else units

    def year_weights(self) -> np.ndarray:
        """A weight for each of the catalogue's years, which is 0 if the condition leaves it out."""
        weights = self.store.years["weight"].to_numpy(float)
        if self.where is not None:
            weights = weights * select_years(self.store.years, self.where)
        if not weights.any():
            raise ConfigError(f"{self.store.root}: none of the chosen years has a weight above 0")
        return weights


@dataclass(frozen=True)
class Assessment:
    """The results. `exceedance` and `cities` hold more return periods than `periods`, for charts.

    Attributes:
        inputs: What was assessed.
        losses: The totals of each year that counts.
        hazard: Gives the reference's maxima, and the longest return period that the years support.
        periods: The return periods for the tables.
        aal: The average annual loss and its interval.
        exceedance: The OEP and the AEP with their intervals, by return period.
        maps: The return levels on (period, lat, lon).
        cities: The return levels by city and return period.
        worst: The costliest events.
        season: Events and loss by month.
        clustering: The dispersion of annual counts, in the rows `all` and `large`.
        large_counts: Each year's number of large events.
    """

    inputs: RiskInputs
    losses: Losses
    hazard: HazardFigures
    periods: np.ndarray
    aal: dict[str, float]
    exceedance: pd.DataFrame
    maps: xr.Dataset
    cities: pd.DataFrame
    worst: pd.DataFrame
    season: pd.DataFrame
    clustering: pd.DataFrame
    large_counts: np.ndarray


def assess(inputs: RiskInputs, weights: np.ndarray, event_file: Path) -> Assessment:
    """Find all figures. Memory grows with the years, but not with the events.

    Args:
        inputs: The catalogue, the exposure and the damage function.
        weights: From `inputs.year_weights`.
        event_file: Gets every event's loss, as Parquet.
    """
    store, exposure, damage = inputs.store, inputs.exposure, inputs.damage
    losses = Losses(store.years.loc[weights > 0, ["weight", "gcm_year", "beyond_training"]])
    _write_event_losses(inputs, losses, event_file)
    sign = store.definition.sign
    perturbed = PerturbedLosses(losses, store.reference, sign, exposure.values, damage)
    for footprints in read_footprints(store, losses, perturbed.ids):
        perturbed.add(footprints)

    gcm_years, simulated = losses.years["gcm_year"].to_numpy(), store.record.simulated_years
    longest = ReturnLevels(losses.weight, gcm_years, np.ones(1), simulated).longest_period
    hazard = HazardFigures(store, weights, longest, damage.gust_factor or 1)
    periods, map_periods, charted = _periods(inputs.periods, hazard.longest_period)
    curves = LossCurves(losses, perturbed, simulated)
    exceedance = curves.exceedance(charted)

    least = exceedance["oep"][LARGE_PERIOD]
    large = event_figures.count_large(losses, _read_event_losses(event_file), least)
    counted = {"all": (0, losses.counts), "large": (least, large)}
    clustering = [
        {"events": name, "least_loss": loss, **event_figures.clustering(counts, losses.weight)}
        for name, (loss, counts) in counted.items()
        if not np.isnan(loss)
    ]
    return Assessment(
        inputs=inputs,
        losses=losses,
        hazard=hazard,
        periods=periods,
        aal=curves.average_annual_loss(),
        exceedance=exceedance,
        maps=hazard.levels(map_periods),
        cities=hazard.at_cities(charted, exposure),
        worst=event_figures.worst_events(store, losses, hazard.factor),
        season=event_figures.season(losses, store.definition.months),
        clustering=pd.DataFrame(clustering),
        large_counts=large,
    )


def _periods(asked: np.ndarray | None, longest: float) -> tuple[np.ndarray, ...]:
    """The return periods of the tables, of the maps, and of the charts (with the tables')."""
    usual = [*_TABLE_PERIODS, *(period for period in _LONG_PERIODS if period <= longest)]
    tabled, mapped = (np.unique(p if asked is None else asked) for p in (usual, _MAP_PERIODS))
    last = np.clip(longest, 1.2, max(*_LONG_PERIODS, tabled[-1]))
    smooth = np.geomspace(1.2, last, int(6 * np.log10(last)) + 1)
    charted = np.union1d([*tabled, LARGE_PERIOD], np.floor(100 * smooth + 1e-6) / 100)
    return tabled.astype(float), mapped.astype(float), charted


def _write_event_losses(inputs: RiskInputs, losses: Losses, file: Path) -> None:
    delta = "DELTA_BINARY_PACKED"
    writer = pq.ParquetWriter(
        file,
        _EVENT_LOSSES.with_metadata({"loss_units": inputs.loss_units}),
        compression="zstd",
        use_dictionary=False,
        column_encoding={"event": delta, "year": delta, "loss": "BYTE_STREAM_SPLIT"},
    )
    with writer, progress("event losses", len(losses.weight)) as advance:
        for table in losses.stream(inputs.store, inputs.exposure, inputs.damage):
            writer.write_table(pa.Table.from_pandas(table, _EVENT_LOSSES, preserve_index=False))
            advance(int(losses.rows(table["year"][-1:])[0]) + 1, "years")


def _read_event_losses(file: Path) -> Iterator[pd.DataFrame]:
    with pq.ParquetFile(file) as parquet:
        for group in range(parquet.num_row_groups):
            yield parquet.read_row_group(group, ["year", "loss"]).to_pandas()
