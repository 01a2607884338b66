"""The figures of docs/regional.md: `python -m benchmarks.regional DATA WORK [key=value...]`.

DATA holds the files that the page names, and WORK receives the runs. The same command resumes.
"""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
import xarray as xr
import yaml

import raywx
from raywx.config.loading import load_config
from raywx.pipeline.run import run

Period = tuple[str, str]
_TO_COMMON_UNITS = {"kg m-2 s-1": (86400, 0), "degC": (1, 273.15)}  # to mm/day and K
_WET, _TRACE = 1.0, 0.01  # mm/day
_COARSE_PROVENCE = "provence_coarse.nc"


@dataclass(frozen=True)
class Case:
    """A GCM and a reference, by their file names, and the GCM's run in a warmer climate."""

    gcm: str
    reference: str
    variables: list[str]
    train: Period
    test: Period
    future: str | None = None
    levels: tuple[int, int] = (7, 9)


_EOBS = "iberia_eobs_djf_1983-2002.nc", ["tas", "pr"]
_WINTERS = ("1982-12", "1992-02"), ("1992-12", "2002-02")
CASES = {
    "iberia": Case(
        "iberia_cnrm-cm5_historical_djf_1983-2002.nc",
        *_EOBS,
        *_WINTERS,
        "iberia_cnrm-cm5_rcp85_djf_2081-2100.nc",
    ),
    "iberia-ncep": Case("iberia_ncep_djf_1983-2002.nc", *_EOBS, *_WINTERS),
    "germany": Case(
        "germany_gfdl-esm4_historical_1979-2014.nc",
        "germany_w5e5_1979-2014.nc",
        ["tas", "pr", "sfcWind"],
        ("1979", "1996"),
        ("1997", "2014"),
        "germany_gfdl-esm4_ssp585_2065-2100.nc",
    ),
    "provence": Case(
        _COARSE_PROVENCE,
        "provence_safran_2011-2021.nc",
        ["tasmax", "pr", "sfcWind"],
        ("2011", "2017"),
        ("2018", "2021"),
        levels=(9, 11),
    ),
}


def coarse_and_biased(fine: xr.Dataset) -> xr.Dataset:
    """A stand-in for a GCM: means of 4 x 3 cells that are too cold, too calm and too drizzly."""
    coarse = fine[["tasmax", "pr", "sfcWind"]].coarsen(y=4, x=3, boundary="trim").mean()
    coarse["tasmax"].values = 0.9 * coarse.tasmax.values - 1
    coarse["pr"].values = 0.7 * coarse.pr.values + 0.3
    coarse["sfcWind"].values = 0.7 * coarse.sfcWind.values
    return coarse


def trained(case: Case, gcm: Path, reference: Path, folder: Path, overrides: Sequence[str]) -> None:
    """Train in `folder`, and write the output for the test period."""
    config = {
        "run_dir": str(folder),
        "variables": case.variables,
        "coarse_level": case.levels[0],
        "fine_level": case.levels[1],
        "gcm": {
            "train": [{"path": str(gcm), "period": list(case.train)}],
            "test": [{"path": str(gcm), "period": list(case.test)}],
        },
        "reference": {
            "source": str(reference),
            "train": [list(case.train)],
            "test": [list(case.test)],
        },
        "output": {"grid": "reference"},
    }
    folder.with_suffix(".yaml").write_text(yaml.safe_dump(config))
    run(load_config(str(folder.with_suffix(".yaml")), overrides), "generate")


def by_cell(data: xr.Dataset, name: str) -> xr.DataArray:
    """A variable as (time, cell) in K, mm/day or m/s, with each cell's `lat` and `lon`."""
    field = data[name].isel(member=0, missing_dims="ignore", drop=True)
    factor, offset = _TO_COMMON_UNITS.get(field.units, (1, 0))
    lat, lon = (
        x.transpose(*field.dims[1:]).values.ravel() for x in xr.broadcast(data.lat, data.lon)
    )
    values = field.values.reshape(len(field), -1).astype(float) * factor + offset
    days = field.time.dt.floor("D").values
    coords = {"time": days, "lat": ("cell", lat), "lon": ("cell", (lon + 180) % 360 - 180)}
    return xr.DataArray(values, coords, ("time", "cell"), name, {"units": "1"})


def at_cells(field: xr.DataArray, cells: xr.DataArray) -> xr.DataArray:
    """The field in the cells that lie nearest to those of `cells`."""
    north, east = (np.subtract.outer(cells[x].values, field[x].values) for x in ("lat", "lon"))
    distance = np.hypot(north, east * np.cos(np.radians(cells.lat.values.mean())))
    return field.isel(cell=distance.argmin(1)).assign_coords(lat=cells.lat, lon=cells.lon)


def statistics(field: xr.DataArray) -> dict[str, np.ndarray]:
    values, months = field.values, field.time.dt.month.values
    anomalies = values.copy()
    for month in np.unique(months):
        anomalies[months == month] -= values[months == month].mean(0)
    follows = np.diff(field.time.values) == np.timedelta64(1, "D")
    found = {
        "mean": values.mean(0),
        "p95": np.quantile(values, 0.95, axis=0),
        "lag": (anomalies[:-1] * anomalies[1:])[follows].mean(0) / anomalies.var(0),
        "pairs": np.corrcoef(anomalies, rowvar=False),
        "area": np.quantile(values.mean(1), 0.99),
    }
    if field.name == "pr":
        found["wet"] = (values >= _WET).mean(0)
    return found


def quantile_mapped(past: xr.DataArray, reference: xr.DataArray, gcm: xr.DataArray) -> xr.DataArray:
    """xsdba's empirical quantile mapping, by month if the data has every month."""
    import xsdba

    if gcm.name == "pr":
        rng = np.random.default_rng(0)
        past, reference, gcm = (
            x.where(x > _TRACE, rng.uniform(_TRACE / 100, _TRACE, x.shape))
            for x in (past, reference, gcm)
        )
    mapping = xsdba.EmpiricalQuantileMapping.train(
        reference,
        past,
        nquantiles=50,
        group="time.month" if len(np.unique(gcm.time.dt.month)) == 12 else "time",
        kind="+" if str(gcm.name).startswith("tas") else "*",
    )
    return mapping.adjust(gcm, extrapolation="constant").transpose(*gcm.dims).rename(gcm.name)


def errors(
    case: Case, gcm: xr.Dataset, reference: xr.Dataset, output: xr.Dataset
) -> dict[str, dict[str, float]]:
    """By variable and statistic, each method's mean absolute error over the complete cells."""
    rows: dict[str, dict[str, float]] = {}
    for name in case.variables:
        observed = by_cell(reference, name).dropna("cell")
        (known, truth), (past, raw) = (
            [field.sel(time=slice(*period)) for period in (case.train, case.test)]
            for field in (observed, at_cells(by_cell(gcm, name), observed))
        )
        methods = {
            "floor": known,
            "raw": raw,
            "mapping": quantile_mapped(past, known, raw),
            "raywx": at_cells(by_cell(output, name), observed),
        }
        wanted = statistics(truth)
        for method, field in methods.items():
            for key, found in statistics(field).items():
                error = float(np.abs(found - wanted[key]).mean())
                rows.setdefault(f"{name} {key}", {})[method] = error
    return rows


def overall(rows: dict[str, dict[str, float]]) -> dict[str, float]:
    """The geometric mean of the errors over quantile mapping's, each within a factor of 3."""
    methods = list(next(iter(rows.values())))
    ratios = np.array([[row[m] / row["mapping"] for m in methods] for row in rows.values()])
    return dict(zip(methods, np.exp(np.log(ratios.clip(1 / 3, 3)).mean(0)), strict=True))


def changes(model: raywx.Model, past: xr.Dataset, future: xr.Dataset) -> list[str]:
    """The warming and the ratio of mean rain over the output's cells, in the GCM and in raywx."""
    outputs, lines = [model.downscale(data) for data in (past, future)], []
    for name in ("tas", "pr"):
        ours = [by_cell(data, name).dropna("cell") for data in outputs]
        theirs = [at_cells(by_cell(data, name), ours[0]) for data in (past, future)]
        gcm, found = (
            float(late.mean() / early.mean() if name == "pr" else late.mean() - early.mean())
            for early, late in (theirs, ours)
        )
        lines.append(f"change in {name}: GCM {gcm:.3f}, raywx {found:.3f}")
    return lines


def measure(name: str, data: Path, work: Path, overrides: Sequence[str]) -> str:
    """Run one case, and describe its errors."""
    case, folder = CASES[name], work / name
    reference, path = xr.load_dataset(data / case.reference), data / case.gcm
    if case.gcm == _COARSE_PROVENCE and not (path := work / case.gcm).exists():
        coarse_and_biased(reference).to_netcdf(path)
    began = time.perf_counter()
    trained(case, path, data / case.reference, folder, overrides)
    lines = [f"{name}, in {time.perf_counter() - began:.0f} s"]
    gcm, output = xr.load_dataset(path), xr.open_zarr(folder / "output/full.zarr", chunks=None)
    with warnings.catch_warnings(action="ignore"):
        rows = errors(case, gcm, reference, output)
    for label, row in (rows | {"overall": overall(rows)}).items():
        lines.append(f"{label:14}" + "".join(f"{m:>9} {error:6.3f}" for m, error in row.items()))
    if case.future:
        lines += changes(raywx.load(folder), gcm, xr.load_dataset(data / case.future))
    return "\n".join(lines)


def main(
    data: Path,
    work: Path,
    overrides: Annotated[list[str] | None, typer.Argument()] = None,
    case: Annotated[list[str] | None, typer.Option(help=f"Any of {', '.join(CASES)}.")] = None,
) -> None:
    """Score raywx on regional observations, beside quantile mapping."""
    work.mkdir(parents=True, exist_ok=True)
    for name in case or CASES:
        print(measure(name, data.resolve(), work.resolve(), overrides or []), flush=True)


if __name__ == "__main__":
    typer.run(main)
