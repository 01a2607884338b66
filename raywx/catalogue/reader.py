"""The public face of a catalogue. Opening one reads a single small file, and imports little."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from raywx.catalogue.record import RECORD, CatalogueRecord
from raywx.errors import ConfigError, RaywxWarning, StorageError
from raywx.store.storage import Location

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from raywx.catalogue.store import CatalogueStore


def open_catalogue(path: str | os.PathLike[str]) -> Catalogue:
    """Open a catalogue without Ray. Its tables and arrays are read when they are first used.

    Args:
        path: A folder or URL that `raywx catalogue` or `raywx subsample` wrote. A run folder
            stands for the catalogue inside it.

    Returns:
        The catalogue.

    Raises:
        RaywxError: If there is no catalogue, or it holds no year yet.

    Warns:
        RaywxWarning: If the catalogue is incomplete.
    """
    return Catalogue(path)


def find_catalogue(path: str | os.PathLike[str]) -> tuple[Location, CatalogueRecord]:
    """The folder that `path` stands for and its record, with a warning if it is incomplete."""
    root = Location.from_path(path)
    if not (root / RECORD).exists() and (root / "catalogue" / RECORD).exists():
        root = root / "catalogue"
    record = CatalogueRecord.read(root)
    cause = next(iter(record.failures), "its job is still running, or was stopped")
    if not record.years:
        raise StorageError(f"{root}: holds no year yet: {cause}")
    if not record.complete:
        warnings.warn(f"{root}: is incomplete: {cause}", RaywxWarning, stacklevel=4)
    return root, record


class Catalogue:
    """Simulated years with their events, footprints and annual maxima.

    Args:
        path: As for `open_catalogue`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._root, self._record = find_catalogue(path)

    def __repr__(self) -> str:
        record, state = self._record, "" if self.complete else ", incomplete"
        return (
            f"<raywx.Catalogue of {record.definition.variable}: {record.years:,} years, "
            f"{record.events:,} events{state}, in {self._root}>"
        )

    @cached_property
    def _store(self) -> CatalogueStore:
        from raywx.catalogue.store import CatalogueStore

        return CatalogueStore(self._root, self._record)

    @property
    def complete(self) -> bool:
        """False if an input could not be read, or if the job that fills it has not finished."""
        return self._record.complete

    @property
    def attrs(self) -> dict[str, Any]:
        """What catalogue.json holds: the event definition, sources, warnings and provenance."""
        return self._record.model_dump(mode="json")

    @cached_property
    def years(self) -> pd.DataFrame:
        """One row a year, by year id: its weight, where it came from, and its climate indices."""
        return self._store.years.copy()

    @cached_property
    def events(self) -> pd.DataFrame:
        """One row an event, by event id: its year, time, severity, peak, area and duration."""
        return self._store.event_table().set_index("event")

    @cached_property
    def annual_maxima(self) -> xr.Dataset:
        """Each year's most extreme value on (year, lat, lon), read lazily."""
        return self._store.annual_maxima()

    @cached_property
    def reference(self) -> xr.Dataset:
        """The reference's `threshold`, `scale` and own `annual_maxima`, and each cell's `area`."""
        return self._store.reference_dataset()

    def footprints(self, ids: Sequence[int] | np.ndarray | int) -> xr.DataArray:
        """Each point's most extreme value during some events.

        Args:
            ids: Event ids, in any order.

        Returns:
            Values on (event, lat, lon). They are NaN where the threshold was not passed.
        """
        wanted = np.atleast_1d(np.asarray(ids))
        if wanted.ndim != 1 or (len(wanted) and wanted.dtype.kind not in "iu"):
            raise ConfigError(
                "footprints takes event ids: whole numbers from the index of `events`"
            )
        return self._store.footprints(wanted.astype(np.int64))

    def return_levels(self, periods: Sequence[float], confidence: float = 0.9) -> xr.Dataset:
        """The values that a year passes with a chance of one in `periods`, at each grid point.

        Args:
            periods: Return periods in years.
            confidence: The share of the sampling error that the interval covers. It carries the
                error of the short training records and of the catalogue, but not the model's bias.

        Returns:
            `level`, `low` and `high` on (period, lat, lon). They are NaN, with a warning, for a
            period that is longer than the catalogue. With only one GCM year, there is no interval.
        """
        return self._store.return_levels(periods, confidence)

    def fields(self) -> list[xr.Dataset]:
        """Open the fields that `catalogue.keep_fields` kept.

        Returns:
            One lazy Dataset for each GCM member. Its `member` dimension runs over the
            realisations, and the attribute `raywx_source` is the number of its source.
        """
        return self._store.fields()
