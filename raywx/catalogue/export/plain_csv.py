"""A catalogue as plain tables. The clients' exports use some of them to map their ids to ours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from raywx.catalogue.csv_output import append_csv, stream_csv, write_csv
from raywx.catalogue.excerpts import maxima_of_years
from raywx.catalogue.export.hazard import Hazard
from raywx.catalogue.streams import streamed
from raywx.catalogue.tables import EVENT_SCHEMA
from raywx.store.storage import Location

# The columns of `Hazard.events` that lead from a client's event back to the catalogue's.
EVENT_MAP = ["event", "year", "time", "severity", "frequency"]
_EVENTS = [*(name for name in EVENT_SCHEMA.names if name != "seconds"), "frequency"]
_MAXIMA_ROWS = 2**22  # written at once


def write_plain_csv(hazard: Hazard, out: Location) -> dict[str, Any]:
    """Write the years, grid points, events, footprints and annual maxima."""
    write_years(hazard, out / "years.csv")
    write_csv(out / "points.csv", hazard.known_points.drop(columns="curve").reset_index())
    with streamed(out / "events.csv") as table, streamed(out / "footprints.csv") as footprints:
        append_csv(table, pd.DataFrame(columns=_EVENTS), header=True)
        append_csv(footprints, pd.DataFrame(columns=["event", "point", "intensity"]), header=True)
        for events in hazard.events():
            append_csv(table, events.table[_EVENTS], header=False)
            ids = np.repeat(events.table["event"].to_numpy(), events.table["points"])
            rows = pd.DataFrame({"event": ids, "point": events.point, "intensity": events.value})
            append_csv(footprints, rows, header=False)
    stream_csv(out / "annual_maxima.csv", _annual_maxima(hazard))
    return {}


def write_years(hazard: Hazard, file: Location) -> None:
    """Write each year's id, period and probability, and then its columns in the catalogue."""
    # A user's climate index may have one of the two added names.
    own = hazard.store.years.rename(columns={name: f"{name}_index" for name in hazard.years})
    table = hazard.years.join(own)
    write_csv(file, table.reset_index())


def _annual_maxima(hazard: Hazard) -> Iterator[pd.DataFrame]:
    ids, size, done = hazard.years.index.to_numpy(), len(hazard.points), 0
    for maxima in maxima_of_years(hazard.store, hazard.selected, "Exporting annual maxima"):
        for some in np.array_split(maxima, -(-maxima.size // _MAXIMA_ROWS)):
            point = np.tile(np.arange(size, dtype=np.int32), len(some))
            year = np.repeat(ids[done : done + len(some)], size)
            intensity = hazard.convert(some.ravel(), point)
            yield pd.DataFrame({"year": year, "point": point, "intensity": intensity}).dropna()
            done += len(some)
