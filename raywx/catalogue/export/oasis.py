"""The model files of the Oasis Loss Modelling Framework, each as CSV and in its binary form."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pandas as pd

from raywx.catalogue.csv_output import append_csv, write_csv
from raywx.catalogue.export.hazard import Hazard, gregorian_day
from raywx.catalogue.export.plain_csv import EVENT_MAP, write_years
from raywx.catalogue.streams import streamed
from raywx.catalogue.tables import Events
from raywx.errors import ConfigError, RaywxWarning
from raywx.store.storage import Location

# The binary records, which are packed and little-endian.
RECORDS = {
    "footprint": [("areaperil_id", "<u4"), ("intensity_bin_id", "<i4"), ("probability", "<f4")],
    "index": [("event_id", "<i4"), ("offset", "<i8"), ("size", "<i8")],
    "events": [("event_id", "<i4")],
    "occurrence": [("event_id", "<i4"), ("period_no", "<i4"), ("occ_date_id", "<i4")],
    "periods": [("period_no", "<i4"), ("weighting", "<f8")],
    "damage_bin_dict": [
        ("bin_index", "<i4"),
        ("bin_from", "<f4"),
        ("bin_to", "<f4"),
        ("interpolation", "<f4"),
        ("damage_type", "<i4"),
    ],
    "vulnerability": [
        ("vulnerability_id", "<i4"),
        ("intensity_bin_id", "<i4"),
        ("damage_bin_id", "<i4"),
        ("probability", "<f4"),
    ],
}
# Ids are 32-bit, and so are dates, which count days from 1 March of the year 0.
_MOST_EVENTS, _MOST_PERIODS, _DATE_OF_1970 = 2**31 - 1, 2**31 // 366, 719468
_BINS_A_SCALE, _MOST_BINS = 150, 10**6
# Oasis holds all curves as one dense array of curve, damage bin and intensity bin: here 400 MB.
_MOST_CURVE_BINS = 2 * 10**6
_DAMAGE_RATIOS = np.append(0, np.logspace(-8, 0, 49)).astype(np.float32)
_RELATIVE_DAMAGE, _HAS_DATES = 1, 1


@dataclass(frozen=True)
class _Bins:
    """Equal intensity bins. The first holds the mildest threshold, and later ones are worse."""

    width: float
    first: int  # the first bin's mild edge, in widths
    direction: int

    @classmethod
    def for_hazard(cls, hazard: Hazard) -> "_Bins":
        widest = float(hazard.points["scale"].median()) / _BINS_A_SCALE
        decade = 10.0 ** math.floor(math.log10(widest))
        width = max((m * decade for m in (2, 5) if m * decade <= widest), default=decade)
        mildest = float((hazard.direction * hazard.points["threshold"]).min())
        return cls(width, math.floor(mildest / width), hazard.direction)

    def ids(self, intensity: np.ndarray) -> np.ndarray:
        widths = np.floor(self.direction * intensity.astype(float) / self.width)
        return np.maximum(widths - self.first, 0).astype(np.int64) + 1

    def table(self, count: int) -> pd.DataFrame:
        steps = self.first + np.arange(count) + np.array([[0], [0.5], [1]])
        low, middle, high = (self.direction * self.width * steps).round(12)[:: self.direction]
        columns = {"bin_from": low, "bin_to": high, "interpolation": middle}
        return pd.DataFrame({"bin_index": np.arange(1, count + 1), **columns})


def write_oasis(hazard: Hazard, out: Location) -> dict[str, Any]:
    """Write a model's static files, its default vulnerability, and the maps to the catalogue."""
    years, events = hazard.years, int(hazard.store.years["events"][hazard.selected].sum())
    limits = {"years": (len(years), _MOST_PERIODS), "events": (events, _MOST_EVENTS)}
    for name, (count, most) in limits.items():
        if count > most:
            raise ConfigError(
                f"{hazard.store.root}: has {count:,} {name}, and Oasis's 32-bit numbers hold "
                f"{most:,}; shrink it with `raywx subsample --years`"
            )
    bins = _Bins.for_hazard(hazard)
    intensities = bins.table(_write_events(hazard, bins, out))
    write_csv(out / "intensity_bin_dict.csv", intensities)
    periods = pd.DataFrame({"period_no": years["period"], "weighting": years["probability"]})
    with _model_file(out, "periods") as file:
        file.add(periods)
    areas = hazard.known_points.rename(columns={"curve": "vulnerability_id"}).reset_index()
    areas.insert(0, "areaperil_id", areas["point"] + 1)
    write_csv(out / "areaperil_dict.csv", areas)
    write_years(hazard, out / "year_map.csv")
    return {
        "intensity_bins": len(intensities),
        "intensity_bin_width": bins.width,
        **_write_vulnerability(hazard, intensities["interpolation"].to_numpy(), out),
    }


@dataclass
class _ModelFile:
    """A table's CSV and binary forms, which grow together."""

    name: str
    text: IO[bytes]
    binary: IO[bytes]

    def add(self, table: pd.DataFrame, **only_binary: np.ndarray) -> None:
        append_csv(self.text, table, header=self.text.tell() == 0)
        self.binary.write(_packed(self.name, table.assign(**only_binary)))


@contextmanager
def _model_file(out: Location, name: str, *header: int) -> Iterator[_ModelFile]:
    with streamed(out / f"{name}.csv") as text, streamed(out / f"{name}.bin") as binary:
        binary.write(np.array(header, "<i4").tobytes())
        yield _ModelFile(name, text, binary)


def _packed(name: str, table: pd.DataFrame) -> bytes:
    records = np.empty(len(table), RECORDS[name])
    for column, _ in RECORDS[name]:
        records[column] = table[column]
    return records.tobytes()


def _write_events(hazard: Hazard, bins: _Bins, out: Location) -> int:
    """Write the files that have rows for each event, and return the number of intensity bins."""
    done, bin_count = 0, 1
    with ExitStack() as stack:
        # The header is the number of bins, filled in at the end, and 0 for exact intensities.
        footprint = stack.enter_context(_model_file(out, "footprint", 0, 0))
        occurrence = stack.enter_context(
            _model_file(out, "occurrence", _HAS_DATES, len(hazard.years))
        )
        event_list = stack.enter_context(_model_file(out, "events"))
        index = stack.enter_context(streamed(out / "footprint.idx"))
        event_map = stack.enter_context(streamed(out / "event_map.csv"))
        for events in hazard.events():
            ids = pd.DataFrame({"event_id": done + 1 + np.arange(len(events))})
            rows = _footprint_rows(events, ids["event_id"].to_numpy(), bins)
            bin_count = max(bin_count, int(rows["intensity_bin_id"].max()))
            if bin_count > _MOST_BINS:
                raise ConfigError(
                    f"{hazard.store.root}: its values need over {_MOST_BINS:,} intensity bins of "
                    f"{bins.width:g}; check its largest `peak`, or use --intensity excess"
                )
            ends = (
                footprint.binary.tell() + events.offsets * np.dtype(RECORDS["footprint"]).itemsize
            )
            index.write(_packed("index", ids.assign(offset=ends[:-1], size=np.diff(ends))))
            footprint.add(rows)
            event_list.add(ids)
            _add_occurrences(occurrence, hazard, ids, events.table)
            append_csv(event_map, ids.join(events.table[EVENT_MAP]), header=done == 0)
            done += len(events)
        footprint.binary.seek(0)
        footprint.binary.write(bin_count.to_bytes(4, "little"))
    return bin_count


def _footprint_rows(events: Events, ids: np.ndarray, bins: _Bins) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "event_id": np.repeat(ids.astype(np.int32), events.table["points"]),
            "areaperil_id": events.point + 1,
            "intensity_bin_id": bins.ids(events.value),
            "probability": np.int8(1),
        }
    )


def _add_occurrences(
    file: _ModelFile, hazard: Hazard, ids: pd.DataFrame, table: pd.DataFrame
) -> None:
    period = hazard.years["period"].loc[table["year"]].to_numpy()
    year = period + hazard.is_after_new_year(table)
    day, since_1970 = gregorian_day(year, table)
    rows = ids.assign(period_no=period, occ_year=year, occ_month=table["month"], occ_day=day)
    file.add(rows, occ_date_id=since_1970 + _DATE_OF_1970)


def _write_vulnerability(hazard: Hazard, intensities: np.ndarray, out: Location) -> dict[str, Any]:
    """Write the default damage curves, read at the middle of each intensity bin."""
    curves, levels = hazard.curves, _DAMAGE_RATIOS
    if len(curves) * len(intensities) > _MOST_CURVE_BINS:
        warnings.warn(
            f"{out}: has no default vulnerability, because one curve for each of {len(curves):,} "
            "thresholds is too large for Oasis; --intensity excess needs only one curve",
            RaywxWarning,
            stacklevel=4,
        )
        return {"damage": None}
    distance = hazard.direction * (intensities - curves[["threshold"]].to_numpy())
    ratio = hazard.damage.curve(distance / curves[["scale"]].to_numpy()).ravel()
    # Oasis's ratios end at 1, but the default index does not.
    multiplier = 10 ** math.ceil(math.log10(max(ratio.max(), 1)))
    ratio /= multiplier
    # Each ratio is shared between the two damage bins around it, which keeps its mean exact.
    lower = np.minimum(np.searchsorted(levels, ratio, side="right"), len(levels) - 1) - 1
    upper_share = ((ratio - levels[lower]) / np.diff(levels)[lower]).astype(np.float32)
    curve, intensity_bin = np.divmod(np.arange(len(ratio)).repeat(2), len(intensities))
    rows = pd.DataFrame(
        {
            "vulnerability_id": curve + 1,
            "intensity_bin_id": intensity_bin + 1,
            "damage_bin_id": (lower[:, None] + [1, 2]).ravel(),
            "probability": np.column_stack([1 - upper_share, upper_share]).ravel(),
        }
    )
    with _model_file(out, "vulnerability", len(levels)) as file:
        file.add(rows[rows["probability"] > 0])
    damage_bins = pd.DataFrame({"bin_index": np.arange(1, len(levels) + 1)}).assign(
        bin_from=levels, bin_to=levels, interpolation=levels, damage_type=_RELATIVE_DAMAGE
    )
    with _model_file(out, "damage_bin_dict") as file:
        file.add(damage_bins)
    if multiplier > 1:
        warnings.warn(
            f"{out}: the default damage index passes 1, so it was divided by {multiplier:,}; "
            "multiply Oasis's losses by that, or give --damage-coefficient for a capped ratio",
            RaywxWarning,
            stacklevel=4,
        )
    return {"damage_bins": len(levels), "loss_multiplier": multiplier}
