"""The folder that `raywx risk` writes. Files are made locally, and moved there once all exist."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from raywx.catalogue.csv_output import write_csv
from raywx.catalogue.risk.assessment import Assessment, RiskInputs, assess
from raywx.catalogue.risk.page import render
from raywx.catalogue.risk.summary import summary_record
from raywx.catalogue.streams import drafted
from raywx.errors import DamageError, StorageError
from raywx.store.storage import FORMATS, Location

SUMMARY, PAGE = "risk.json", "risk.html"
_OUTSIDE = "places_outside.csv"


def default_folder(catalogue: Location, options: list[Any]) -> Location:
    """`risk` in the catalogue. Each other choice of options gets a folder of its own beside it."""
    if all(option is None for option in options):
        return catalogue / "risk"
    return catalogue / f"risk-{hashlib.sha256(json.dumps(options).encode()).hexdigest()[:8]}"


def write_risk(inputs: RiskInputs, out: Location) -> Assessment:
    """Assess the risk, and write the tables, maps, summary and page.

    Args:
        inputs: The catalogue, the exposure and the damage function.
        out: A new or empty folder, or an earlier risk output. That stays whole until the new
            figures are ready, and files that the user added to it stay for good.

    Raises:
        RaywxError: If `out` holds something else, or the catalogue is damaged.
    """
    weights = inputs.year_weights()
    with _claimed(out), tempfile.TemporaryDirectory(prefix="raywx-risk-") as name:
        drafts = Path(name)
        with Location(name).reaching("write"):
            result = assess(inputs, weights, drafts / "event_losses.parquet")
            _write_files(result, drafts)
        (out / SUMMARY).write_record("risk", {"complete": False})
        (out / _OUTSIDE).remove()
        for file in sorted(drafts.iterdir()):
            with drafted(out / file.name) as draft:
                shutil.move(file, draft)
        (out / SUMMARY).write_record("risk", {"complete": True, **summary_record(result)})
    return result


@contextmanager
def _claimed(out: Location) -> Iterator[None]:
    """Make sure before the work that the folder is ours, and that it can be written."""
    summary = out / SUMMARY
    is_new = not out.exists() or (out.is_folder() and not out.names())
    if is_new:
        summary.write_record("risk", {"complete": False})
    elif not _is_summary(summary):
        raise StorageError(
            f"{out}: already exists, and is not an output of `raywx risk`; give a new folder with "
            "--out"
        )
    try:
        yield
    except BaseException:
        if is_new and out.names() == [SUMMARY]:
            summary.remove()
        raise


def _is_summary(file: Location) -> bool:
    with suppress(DamageError):
        return file.exists() and "complete" in file.read_record("risk")
    return False


def _write_files(result: Assessment, folder: Path) -> None:
    inputs, losses = result.inputs, result.losses
    for name, table in _tables(result).items():
        write_csv(Location(str(folder / name)), table)
    years = {
        "year": losses.years.index.to_numpy(),
        "weight": losses.years["weight"].to_numpy(),
        "gcm_year": losses.years["gcm_year"].to_numpy(),
        "events": losses.counts,
        "largest_loss": losses.occurrence,
        "total_loss": losses.aggregate,
    }
    pd.DataFrame(years).to_parquet(folder / "year_losses.parquet", compression="zstd", index=False)
    options = {"where": inputs.where, "gust_factor": inputs.damage.gust_factor}
    maps = result.maps.assign_attrs(
        {name: value for name, value in options.items() if value is not None},
        Conventions="CF-1.10",
        raywx_format=FORMATS["risk"],
    )
    unfilled = {name: {"_FillValue": None} for name in maps.coords}
    maps.to_netcdf(folder / "return_levels.nc", engine="netcdf4", encoding=unfilled)
    (folder / PAGE).write_text(render(result), "utf-8", "replace")


def _tables(result: Assessment) -> dict[str, pd.DataFrame]:
    inputs = result.inputs
    loss_units = {"loss_units": inputs.loss_units}
    units = {"units": inputs.store.definition.units, "gust_factor": inputs.damage.gust_factor}
    cities = result.cities[result.cities["return_period"].isin(result.periods)]
    worst = result.worst.rename(columns={"area": "area_km2", "duration": "duration_hours"})
    tables = {
        "aal.csv": pd.DataFrame([result.aal | loss_units]),
        "exceedance.csv": result.exceedance.loc[result.periods].reset_index().assign(**loss_units),
        "cities.csv": cities.drop(columns="point").assign(**units),
        "worst_events.csv": worst.assign(**loss_units, **units),
        "season.csv": result.season.assign(**loss_units),
        "clustering.csv": result.clustering.assign(**loss_units),
    }
    if len(inputs.exposure.outside):
        tables[_OUTSIDE] = inputs.exposure.outside
    return tables
