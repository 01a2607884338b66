"""What a catalogue keeps of the reference: thresholds, annual maxima, and their sampling error.

The model is fitted to a few decades of reference, so every simulated year inherits that sample's
error. We describe it by how far two statistics of the reference's tail are uncertain at each point:
the threshold, and the mean excess over it. A *replicate* moves the first by `shift`, and multiplies
the second by `stretch`, as another sample of the same length might have.
"""

from dataclasses import dataclass, fields

import numpy as np
import xarray as xr
from zarr.codecs import Crc32cCodec, ZstdCodec

from raywx.catalogue.maxima import NO_DATA, grid_coordinates
from raywx.catalogue.record import CatalogueRecord, EventDefinition
from raywx.catalogue.tables import damaged
from raywx.data.times import DAY, TimeAxis
from raywx.evaluation.metrics import missing
from raywx.sphere.harmonics import EARTH_RADIUS
from raywx.store.storage import FORMATS, Location

_STORE = "reference.zarr"
_FEWEST_YEAR_BLOCKS, _SHORT_RECORD_BLOCKS = 6, 12
_LEADING_AXES = {
    "annual_maxima": "reference_year",
    "threshold_error": "block",
    "excess_error": "block",
}


@dataclass(frozen=True)
class ReferenceStatistics:
    """Each array has the grid's points on its last axis, latitude after latitude.

    At a point without data, as over the sea, the threshold, the scale and the maxima are NaN, and
    the area and the errors are 0.

    Attributes:
        threshold: The value past which a point is part of an event.
        scale: The unit of an excess over the threshold: the threshold itself for a wind speed,
            and otherwise its distance from the median.
        area: Each grid cell's area in square kilometres.
        annual_maxima: (year, point), of the reference's whole years. It may have no rows.
        threshold_error: (block, point). Each independent block of time's share of the threshold's
            sampling error, towards the extreme. Their squares add up to its variance.
        excess_error: The same for the logarithm of the mean excess.
    """

    threshold: np.ndarray
    scale: np.ndarray
    area: np.ndarray
    annual_maxima: np.ndarray
    threshold_error: np.ndarray
    excess_error: np.ndarray

    @property
    def known(self) -> np.ndarray:
        """(point,): which points have data."""
        return ~np.isnan(self.threshold)

    def replicates(
        self, count: int, points: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """`shift` and `stretch`, each (replicate, point). They are the same at every call.

        In a replicate, a value that lay `d` beyond the threshold lies `shift + stretch * d` beyond
        it. This is a multiplier bootstrap of the blocks, so nearby points err together. The
        multipliers follow Student's t, because the variance itself comes from few blocks.
        """
        blocks, rng = len(self.threshold_error), np.random.default_rng(0)
        freedom = max(blocks - 1, 1)
        multipliers = rng.standard_normal((count, blocks))
        multipliers /= np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
        stretch = np.exp((multipliers @ self.excess_error[:, points]).clip(-3, 3))
        return multipliers @ self.threshold_error[:, points], stretch

    def write(self, root: Location, record: CatalogueRecord) -> None:
        grid, variables = (len(record.lat), len(record.lon)), {}
        for name, values in vars(self).items():
            leading = [_LEADING_AXES[name]] if name in _LEADING_AXES else []
            shaped = values.reshape(*values.shape[:-1], *grid).astype(np.float32)
            shaped[np.isnan(shaped)] = NO_DATA
            variables[name] = ([*leading, "lat", "lon"], shaped)
        stamp = {"raywx_format": FORMATS["catalogue"]}
        dataset = xr.Dataset(variables, grid_coordinates(record), stamp)
        checked = {name: {"compressors": [ZstdCodec(), Crc32cCodec()]} for name in variables}
        with (root / _STORE).reaching("write"):
            dataset.to_zarr(
                (root / _STORE).zarr_store(), mode="w", encoding=checked, consolidated=False
            )

    @classmethod
    def read(cls, root: Location) -> "ReferenceStatistics":
        store = root / _STORE
        with store.reaching("read"):
            try:
                dataset = xr.open_zarr(store.zarr_store(), chunks=None, consolidated=False)
                points = dataset["threshold"].size
                arrays = [dataset[field.name].values for field in fields(cls)]
            except (KeyError, ValueError, RuntimeError, FileNotFoundError):
                raise damaged(store, "an array is missing or corrupt") from None
        if not all(np.isfinite(array).all() for array in arrays):
            raise damaged(store, "a chunk is missing")
        arrays = [np.where(array == NO_DATA, np.nan, array) for array in arrays]
        return cls(*(array.reshape(*array.shape[:-2], points) for array in arrays))


def cell_areas(
    lat: np.ndarray, lon: np.ndarray, spacing: float, lon_spacing: float | None = None
) -> np.ndarray:
    """The areas (point,) in square kilometres of a regular grid's cells, by default square."""
    south, north = (
        np.sin(np.radians((lat + side * spacing / 2).clip(-90, 90))) for side in (-1, 1)
    )
    bands = (EARTH_RADIUS / 1000) ** 2 * np.radians(lon_spacing or spacing) * (north - south)
    return np.repeat(bands, len(lon)).astype(np.float32)


def independent_blocks(times: TimeAxis, first_month: int) -> np.ndarray:
    """Number each time by a block of time whose weather is taken to be independent of the others'.

    Blocks are years. A record of only a few is cut into blocks of at most 30 days. Its seasonal
    cycle then counts as sampling error, which errs on the wide side.
    """
    years = times.year() - (times.month() < first_month)
    if len(np.unique(years)) >= _FEWEST_YEAR_BLOCKS:
        return np.unique(years, return_inverse=True)[1]
    size = min(30 * DAY // times.step, len(times) // _SHORT_RECORD_BLOCKS)
    return np.arange(len(times)) // max(size, 1)


def describe_reference(
    sample: np.ndarray,
    blocks: np.ndarray,
    annual_maxima: np.ndarray,
    area: np.ndarray,
    definition: EventDefinition,
    *,
    is_speed: bool,
    length_ratio: float,
) -> ReferenceStatistics:
    """Find the thresholds and their sampling errors.

    Args:
        sample: The reference's values (point, time), with NaN for missing ones. A point that has
            under half as many values as the fullest one gets no threshold.
        blocks: Each time's block, from `independent_blocks`.
        annual_maxima: (year, point), of the reference's whole years.
        area: Each point's area.
        definition: Gives the quantile and the direction of the extremes.
        is_speed: Whether the variable is a wind speed, whose excess is relative to the threshold.
        length_ratio: The reference's length over the training GCM's. The correction is a
            difference between the two, so the GCM's sampling error adds to the reference's.
    """
    sizes = np.bincount(blocks)
    member = blocks[:, None] == np.arange(len(sizes))
    found = [
        _describe_tail(definition.sign * rows, member.astype(np.float32), definition.quantile)
        for rows in np.array_split(sample, -(-sample.size // 2**24))
    ]
    threshold, median, threshold_error, excess_error = (
        np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True)
    )
    counts = np.array([np.count_nonzero(~np.isnan(series)) for series in sample])
    known = counts >= counts.max() / 2
    scale = threshold if is_speed and definition.extreme == "high" else threshold - median
    # Where the threshold is the median, as for rain in a desert, the region's scale stands in.
    scale = np.where(scale > 0, scale, scale[known].mean() or 1)
    widening = np.sqrt((1 + length_ratio) * len(sizes) / max(len(sizes) - 1, 1))
    return ReferenceStatistics(
        np.where(known, definition.sign * threshold, np.nan).astype(np.float32),
        np.where(known, scale, np.nan).astype(np.float32),
        area * known,
        np.where(known, annual_maxima, np.nan),
        widening * threshold_error * known,
        widening * excess_error * known,
    )


def _describe_tail(values: np.ndarray, member: np.ndarray, quantile: float) -> list[np.ndarray]:
    """The threshold, the median and the two errors. `member` (time, block) is 1 or 0."""
    threshold, median = missing.quantiles(values.T, [quantile, 0.5])
    excess = np.fmax(values - threshold[:, None].astype(np.float32), 0)
    counts, sums = ((excess > 0) @ member).T, (excess @ member).T
    count = np.maximum(counts.sum(0), 1)
    mean_excess = sums.sum(0) / count
    observed = (~np.isnan(values) @ member).T
    expected = observed / np.maximum(observed.sum(0), 1) * counts.sum(0)
    # In an exponential tail, 1% more exceedances move the threshold by 1% of the mean excess.
    threshold_error = mean_excess * (counts - expected) / count
    excess_error = (sums - mean_excess * counts) / np.maximum(sums.sum(0), 1e-30)
    return [threshold, median, threshold_error, excess_error]
