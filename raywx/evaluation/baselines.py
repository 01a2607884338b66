"""The standard bias corrections from xsdba, fitted to the training data alone.

xsdba needs the two training records on one time axis. These methods ignore the order of time
within a group, so each group is passed on a dummy axis. That lets the records differ in length,
gaps and calendar.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import ortho_group

from raywx.evaluation.data import Fields, StageFields, concatenate
from raywx.evaluation.seasons import on_days_of

# xsdba's default of 20 gave better tails than 50, 100 or 200 on one year of SPEEDY reference
# (0.44 against 0.46 to 0.50). Longer records get one quantile for each hundred steps.
MIN_QUANTILES, MAX_QUANTILES = 20, 100
MBCN_ROTATIONS = 30
# A season with fewer training steps than this uses the whole training record.
MIN_STEPS = 30
_ADJUST = {"interp": "linear", "extrapolation": "constant", "skip_input_checks": True}


def quantile_mappings(training: StageFields, test: list[Fields]) -> dict[str, list[Fields]]:
    """The GCM's test members after annual EQM, seasonal EQM and seasonal QDM."""
    gcm, reference = _training_records(training)
    hist, ref, sim = (_flatten(members) for members in (gcm, reference, test))
    hist_season, ref_season, sim_season = (
        np.concatenate([member.times.season() for member in members])
        for members in (gcm, reference, test)
    )
    with _xsdba() as xsdba:
        eqm, qdm = xsdba.EmpiricalQuantileMapping, xsdba.QuantileDeltaMapping
        results = {"eqm_annual": _mapped(eqm, ref, hist, sim)}
        results |= {row: np.empty_like(sim) for row in ("eqm_seasonal", "qdm")}
        for season in np.unique(sim_season):
            pair = ref[ref_season == season], hist[hist_season == season]
            now = sim_season == season
            if min(map(len, pair)) < MIN_STEPS:
                pair = (ref, hist)
            results["eqm_seasonal"][now] = _mapped(eqm, *pair, sim[now])
            # QDM ranks the test values among themselves, which a handful cannot support.
            method = qdm if now.sum() >= MIN_STEPS else eqm
            results["qdm"][now] = _mapped(method, *pair, sim[now])
    return {row: _unflatten(test, values) for row, values in results.items()}


def mbcn(training: StageFields, test: list[Fields], seed: int) -> list[Fields]:
    """The GCM's test members after MBCn, jointly over every variable and point given."""
    gcm, reference = _training_records(training)
    records = [_flatten(members) for members in (reference, gcm, test)]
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
    return _unflatten(test, adjusted.transpose("time", "multivar").values[first_copies])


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


def _mapped(method: Any, ref: np.ndarray, hist: np.ndarray, sim: np.ndarray) -> np.ndarray:
    """(time, series) adjusted by one of xsdba's additive quantile methods."""
    length = max(len(ref), len(hist))
    padded = [
        _array(np.pad(record, ((0, length - len(record)), (0, 0)), constant_values=np.nan))
        for record in (ref, hist)
    ]
    quantiles = _quantile_count(ref, hist)
    trained = method.train(*padded, nquantiles=quantiles, group="time", skip_input_checks=True)
    adjusted = trained.adjust(_array(sim), **_ADJUST).transpose("time", "series").values
    # Tied quantiles, as of a constant series, leave no slope to interpolate along.
    return np.where(np.isfinite(adjusted), adjusted, sim + (ref.mean(0) - hist.mean(0)))


def _quantile_count(ref: np.ndarray, hist: np.ndarray) -> int:
    return int(np.clip(min(len(ref), len(hist)) // 100, MIN_QUANTILES, MAX_QUANTILES))


def _array(values: np.ndarray, dim: str = "series") -> xr.DataArray:
    times = np.arange(len(values)).astype("datetime64[s]").astype("datetime64[ns]")
    return xr.DataArray(np.ascontiguousarray(values.T), {"time": times}, (dim, "time"))


def _flatten(members: list[Fields]) -> np.ndarray:
    values = concatenate(members)
    return values.reshape(len(values), -1)


def _unflatten(members: list[Fields], values: np.ndarray) -> list[Fields]:
    """The inverse of `_flatten`: (time, series) split into the members' shapes and times."""
    parts = np.split(values, np.cumsum([len(member.times) for member in members])[:-1])
    return [
        Fields(np.ascontiguousarray(part, np.float32).reshape(member.values.shape), member.times)
        for member, part in zip(members, parts, strict=True)
    ]
