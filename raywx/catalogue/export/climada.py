"""The HDF5 file that CLIMADA's `Hazard.from_hdf5` reads, and impact functions to go with it."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
import pandas as pd

from raywx.catalogue.csv_output import append_csv, stream_csv, write_csv
from raywx.catalogue.export.hazard import Hazard, gregorian_day
from raywx.catalogue.export.plain_csv import EVENT_MAP, write_years
from raywx.catalogue.store import CatalogueStore
from raywx.catalogue.streams import drafted, streamed
from raywx.catalogue.tables import Events
from raywx.data.reader.units import conversion
from raywx.store.storage import Location

_ORDINAL_OF_1970 = 719163
# CLIMADA's dates are Python's, which end with the year 9999. This cycle keeps the leap years.
_LAST_YEAR, _YEAR_CYCLE = 9999, 9600
# CLIMADA joins a curve's nodes by straight lines. Nodes 5% apart overstate a cube by 0.12%.
_NODE_RATIO, _FIRST_NODE = 1.05, 0.003
_CURVES_AT_ONCE = 4096


def suits_climada(store: CatalogueStore) -> bool:
    """Whether the values can stand in a sparse matrix, whose absent entries count as 0."""
    return store.definition.sign > 0 and not (store.reference.threshold < 0).any()


def write_climada(hazard: Hazard, out: Location) -> dict[str, Any]:
    """Write the hazard, its default impact functions, and the maps back to the catalogue."""
    definition, points = hazard.store.definition, hazard.points
    is_wind = conversion(definition.units, "knots") is not None
    peril = "WS" if is_wind else definition.variable
    units = {"m s-1": "m/s"}.get(hazard.units, hazard.units)
    threshold, scale = points["threshold"].to_numpy(), points["scale"].to_numpy()
    largest_excess = 1.0
    with (
        drafted(out / "hazard.hdf5") as draft,
        h5py.File(draft, "w") as file,
        streamed(out / "event_map.csv") as event_map,
    ):
        for name, text in {"haz_type": peril, "units": units, "frequency_unit": "1/year"}.items():
            file.create_dataset(name, data=[text], dtype=h5py.string_dtype())
        file["centroids/lat"], file["centroids/lon"] = points["lat"], points["lon"]
        for matrix in ("intensity", "fraction"):
            _append(file, f"{matrix}/indptr", np.zeros(1, np.int64))
        for i, events in enumerate(hazard.events()):
            _append_events(file, hazard, events)
            append_csv(event_map, events.table[EVENT_MAP], header=i == 0)
            excess = (events.value - threshold[events.point]) / scale[events.point]
            largest_excess = max(largest_excess, float(excess.max()))
        # An empty `fraction` means that an event affects the whole of each grid cell.
        file["fraction/data"] = np.empty(0, np.float32)
        file["fraction/indices"] = np.empty(0, np.int32)
        for matrix in ("intensity", "fraction"):
            file[matrix].attrs["shape"] = len(file["event_id"]), len(points)
        file.attrs["gust_factor"] = hazard.damage.gust_factor or "none"

    centroids = points.rename(columns={"curve": "impact_fun_id"}).rename_axis("centroid")
    write_csv(out / "centroids.csv", centroids.reset_index())
    functions = _impact_functions(hazard, largest_excess)
    labels = {"paa": 1, "peril_id": peril, "intensity_unit": units}
    stream_csv(out / "impact_functions.csv", (some.assign(**labels) for some in functions))
    write_years(hazard, out / "year_map.csv")
    return {"hazard_type": peril}


def _append_events(file: h5py.File, hazard: Hazard, events: Events) -> None:
    table = events.table
    year = hazard.store.years["calendar_year"].loc[table["year"]].to_numpy()
    year = year + hazard.is_after_new_year(table)
    year = np.where((year >= 1) & (year <= _LAST_YEAR), year, (year - 1) % _YEAR_CYCLE + 1)
    ids = table["event"].to_numpy()
    arrays = {
        "event_id": ids,
        "event_name": ids.astype("S20"),
        "date": gregorian_day(year, table)[1] + _ORDINAL_OF_1970,
        "frequency": table["frequency"].to_numpy(),
        "orig": np.zeros(len(ids), bool),
        "intensity/data": events.value,
        "intensity/indices": events.point,
        "intensity/indptr": events.offsets[1:] + file["intensity/indptr"][-1],
        "fraction/indptr": np.zeros(len(ids), np.int64),
    }
    for name, values in arrays.items():
        _append(file, name, values)


def _append(file: h5py.File, name: str, values: np.ndarray) -> None:
    if name not in file:
        storage = {"chunks": (2**16,), "shuffle": True, "compression": 1, "fletcher32": True}
        file.create_dataset(name, (0,), values.dtype, maxshape=(None,), **storage)
    dataset = file[name]
    start = len(dataset)
    dataset.resize((start + len(values),))
    dataset[start:] = values


def _impact_functions(hazard: Hazard, largest_excess: float) -> Iterator[pd.DataFrame]:
    """The default damage curves, under the column names of CLIMADA's Excel template."""
    count = np.log(largest_excess / _FIRST_NODE) / np.log(_NODE_RATIO)
    excess = np.append(0, _FIRST_NODE * _NODE_RATIO ** np.arange(count + 1))
    for start in range(0, len(hazard.curves), _CURVES_AT_ONCE):
        curves = hazard.curves.iloc[start : start + _CURVES_AT_ONCE]
        intensity = curves[["threshold"]].to_numpy() + curves[["scale"]].to_numpy() * excess
        yield pd.DataFrame(
            {
                "impact_fun_id": np.repeat(curves.index, len(excess)),
                "intensity": intensity.ravel(),
                "mdd": np.tile(hazard.damage.curve(excess).astype(np.float32), len(curves)),
            }
        )
