"""The standard bias corrections from xsdba, fitted to the training data alone.

xsdba needs the two training records on one time axis. These methods ignore the order of time
within a group, so each group is passed on a dummy axis. That lets the records differ in length,
gaps and calendar.

Rain is corrected by factors: the methods work on its logarithm. Dry values are first replaced by
random traces (jitter), so that quantile mapping can change how often it rains in either direction.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import ortho_group

from raywx.evaluation.data import Fields, FieldSource, StageFields, concatenate
from raywx.evaluation.metrics import missing
from raywx.evaluation.seasons import on_days_of

# xsdba's default of 20 gave better tails than 50, 100 or 200 on one year of SPEEDY reference
# (0.44 against 0.46 to 0.50). Longer records get one quantile for each hundred steps.
MIN_QUANTILES, MAX_QUANTILES = 20, 100
MBCN_ROTATIONS = 30
# A season with fewer training steps than this uses the whole training record.
MIN_STEPS = 30
_ADJUST = {"interp": "linear", "extrapolation": "constant", "skip_input_checks": True}
# In millimetres a day. Less rain than this counts as none, as in Cannon et al. (2015).
TRACE = 0.05

# For each variable that is rain, by its number: the value that is 1 mm a day.
Rain = Mapping[int, float]


def quantile_mappings(
    training: StageFields, test: list[Fields], rain: Rain | None = None
) -> dict[str, list[Fields]]:
    """The GCM's test members after annual EQM, seasonal EQM and seasonal QDM."""
    gcm, reference = _training_records(training)
    series = _Series(reference[0], rain or {})
    hist, ref, sim = (series.of(members) for members in (gcm, reference, test))
    hist_season, ref_season, sim_season = map(_seasons, (gcm, reference, test))
    with _xsdba() as xsdba:
        eqm, qdm = xsdba.EmpiricalQuantileMapping, xsdba.QuantileDeltaMapping
        results = {"eqm_annual": _mapped(eqm, ref, hist, sim)}
        results |= {row: np.empty_like(sim) for row in ("eqm_seasonal", "qdm")}
        for season in np.unique(sim_season):
            pair = _of_season(ref, ref_season, hist, hist_season, season)
            now = sim_season == season
            results["eqm_seasonal"][now] = _mapped(eqm, *pair, sim[now])
            # QDM ranks the test values among themselves, which a handful cannot support.
            method = qdm if now.sum() >= MIN_STEPS else eqm
            results["qdm"][now] = _mapped(method, *pair, sim[now])
    return {row: series.as_members(values, test) for row, values in results.items()}


class SeasonalMapping:
    """Seasonal EQM of some variables, for records that are read a piece at a time.

    xsdba finds the corrections. They are applied here, since its own code is slow to start.
    """

    def __init__(self, training: StageFields, variables: list[int], rain: Rain) -> None:
        gcm, reference = _training_records(training)
        self._series = _Series(reference[0], rain, variables)
        hist, ref = self._series.of(gcm), self._series.of(reference)
        hist_season, ref_season = _seasons(gcm), _seasons(reference)
        self._tables = []
        with _xsdba() as xsdba:
            for season in range(4):
                pair = _of_season(ref, ref_season, hist, hist_season, season)
                found = _trained(xsdba.EmpiricalQuantileMapping, *pair).ds.transpose("series", ...)
                found = found.squeeze("group", drop=True) if "group" in found.dims else found
                self._tables.append((found.hist_q.values, found.af.values))

    def applied_to(self, member: FieldSource) -> FieldSource:
        """The member with those variables corrected, and the others as they are."""

        def read(start: int, stop: int) -> np.ndarray:
            fields = Fields(member.read(start, stop), member.times[start:stop])
            values, season = self._series.of([fields]), fields.times.season()
            for number in np.unique(season):
                part = values[season == number].T.copy()
                for series, quantiles, corrections in zip(part, *self._tables[number], strict=True):
                    series += np.interp(series, quantiles, corrections)
                values[season == number] = part.T
            return self._series.as_members(values, [fields])[0].values

        return FieldSource(read, member.times)


def mbcn(
    training: StageFields, test: list[Fields], seed: int, rain: Rain | None = None
) -> list[Fields] | None:
    """The GCM's test members after MBCn, jointly over every variable and point given.

    None if fewer than two series have data, or if the reference is too seldom complete.
    """
    gcm, reference = _training_records(training)
    series = _Series(reference[0], rain or {})
    records = [series.of(members) for members in (reference, gcm, test)]
    # A rotation mixes all series, so a time at which the reference lacks one is of no use.
    complete = ~np.isnan(records[0]).any(1)
    if records[0].shape[1] < 2 or complete.sum() < min(MIN_STEPS, len(complete)):
        return None
    records[0] = records[0][complete]
    # MBCn takes no padding and needs one length for all three. Repeating steps evenly keeps
    # each record's distribution, where cutting would throw training data away.
    length, count = max(map(len, records)), records[0].shape[1]
    picks = [np.arange(length) * len(record) // length for record in records]
    names = {"multivar": [str(i) for i in range(count)]}
    ref, hist, sim = (
        _array(record[pick], "multivar").assign_coords(names)
        for record, pick in zip(records, picks, strict=True)
    )
    rotations = xr.DataArray(
        ortho_group.rvs(count, MBCN_ROTATIONS, np.random.default_rng(seed)).astype(np.float32),
        dims=("iterations", "multivar", "multivar_prime"),
        attrs={"crd_dim": "multivar", "new_dim": "multivar_prime"},
    )
    with _xsdba() as xsdba:
        trained = xsdba.MBCn.train(
            ref,
            hist,
            base_kws={"nquantiles": _quantile_count(*records[:2]), "group": "time"},
            adj_kws={"interp": "linear", "extrapolation": "constant"},
            rot_matrices=rotations,
            skip_input_checks=True,
        )
        adjusted = trained.adjust(sim, ref, hist, skip_input_checks=True)
    first_copies = np.unique(picks[2], return_index=True)[1]
    return series.as_members(adjusted.transpose("time", "multivar").values[first_copies], test)


@contextmanager
def _xsdba() -> Iterator[Any]:
    # xsdba warns of optional packages and of constant series; a user can act on neither.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import xsdba

        yield xsdba


def _training_records(training: StageFields) -> tuple[list[Fields], list[Fields]]:
    """Both training records on the days of the year that they share."""
    gcm, _ = on_days_of(training.gcm_train, [training.reference_train])
    return gcm, on_days_of([training.reference_train], gcm)[0]


def _seasons(members: list[Fields]) -> np.ndarray:
    return np.concatenate([member.times.season() for member in members])


def _of_season(
    ref: np.ndarray, ref_season: np.ndarray, hist: np.ndarray, hist_season: np.ndarray, season: int
) -> tuple[np.ndarray, np.ndarray]:
    """Both training records in one season. A series that lacks that season keeps the whole year."""
    pair = ref[ref_season == season], hist[hist_season == season]
    if min(map(len, pair)) < MIN_STEPS:
        return ref, hist
    if (lacking := (~np.isnan(pair[0])).sum(0) < MIN_STEPS).any():
        return (
            np.where((ref_season == season)[:, None] | lacking, ref, np.nan),
            np.where((hist_season == season)[:, None] | lacking, hist, np.nan),
        )
    return pair


def _trained(method: Any, ref: np.ndarray, hist: np.ndarray) -> Any:
    """One of xsdba's additive quantile methods, fitted to two records of (time, series)."""
    length = max(len(ref), len(hist))
    padded = [
        _array(np.pad(record, ((0, length - len(record)), (0, 0)), constant_values=np.nan))
        for record in (ref, hist)
    ]
    quantiles = _quantile_count(ref, hist)
    return method.train(*padded, nquantiles=quantiles, group="time", skip_input_checks=True)


def _mapped(method: Any, ref: np.ndarray, hist: np.ndarray, sim: np.ndarray) -> np.ndarray:
    """(time, series) adjusted by one of those methods."""
    adjusted = (
        _trained(method, ref, hist)
        .adjust(_array(sim), **_ADJUST)
        .transpose("time", "series")
        .values
    )
    # Tied quantiles, as of a constant series, leave no slope to interpolate along.
    return np.where(
        np.isfinite(adjusted), adjusted, sim + (missing.mean(ref) - hist.mean(0)).astype(sim.dtype)
    )


def _quantile_count(ref: np.ndarray, hist: np.ndarray) -> int:
    return int(np.clip(min(len(ref), len(hist)) // 100, MIN_QUANTILES, MAX_QUANTILES))


def _array(values: np.ndarray, dim: str = "series") -> xr.DataArray:
    times = np.arange(len(values)).astype("datetime64[s]").astype("datetime64[ns]")
    return xr.DataArray(np.ascontiguousarray(values.T), {"time": times}, (dim, "time"))


class _Series:
    """Turns fields into the series that are corrected, and back.

    These are the chosen variables, or all, at the points where the reference has data.
    """

    def __init__(self, reference: Fields, rain: Rain, variables: list[int] | None = None) -> None:
        shape = reference.values.shape[1:]
        number = np.indices(shape)[0].ravel()
        known = ~np.isnan(reference.values).all(0).ravel()
        self._used = known if variables is None else known & np.isin(number, variables)
        traces = TRACE * np.array([rain.get(variable, 0) for variable in range(shape[0])])
        trace = traces[number[self._used]].astype(np.float32)
        self._is_rain, self._trace = trace > 0, trace[trace > 0]
        self._rng = np.random.default_rng(0)

    def of(self, members: list[Fields]) -> np.ndarray:
        """(time, series), in which rain is the logarithm of its multiple of the trace."""
        values = concatenate(members)
        values = values.reshape(len(values), -1).compress(self._used, axis=1)
        rain = values[:, self._is_rain] / self._trace
        dry = rain < 1
        rain[dry] = self._rng.uniform(0.5, 1, np.count_nonzero(dry))
        values[:, self._is_rain] = np.log(rain)
        return values

    def as_members(self, series: np.ndarray, members: list[Fields]) -> list[Fields]:
        """The members, with `series` in place of the values that they came from."""
        series = series.astype(np.float32)
        rain = series[:, self._is_rain]
        series[:, self._is_rain] = np.where(rain < 0, 0, np.exp(rain)) * self._trace
        parts = np.split(series, np.cumsum([len(member.times) for member in members])[:-1])
        result = [Fields(member.values.copy(), member.times) for member in members]
        for member, part in zip(result, parts, strict=True):
            member.values.reshape(len(part), -1)[:, self._used] = part
        return result
