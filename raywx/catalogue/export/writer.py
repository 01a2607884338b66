"""The entry point of `raywx export`, and the record that it leaves beside the client's files."""

import os
import warnings
from typing import Any, Literal

import numpy as np

import raywx
from raywx.catalogue.conditions import select_years
from raywx.catalogue.export.climada import suits_climada, write_climada
from raywx.catalogue.export.hazard import Hazard, Intensity
from raywx.catalogue.export.oasis import write_oasis
from raywx.catalogue.export.plain_csv import write_plain_csv
from raywx.catalogue.risk.damage import read_damage
from raywx.catalogue.store import CatalogueStore
from raywx.catalogue.streams import new_folder
from raywx.errors import ConfigError, RaywxWarning
from raywx.store.storage import Location

_WRITERS = {"climada": write_climada, "oasis": write_oasis, "csv": write_plain_csv}


def export(
    catalogue: str | os.PathLike[str],
    out: str | os.PathLike[str],
    format: Literal["climada", "oasis", "csv"],
    *,
    where: str | None = None,
    gust_factor: float | None = None,
    intensity: Intensity | None = None,
    damage_coefficient: float | None = None,
) -> dict[str, Any]:
    """Write a catalogue as a loss model reads it. docs/export.md describes the files.

    Args:
        catalogue: The catalogue to read.
        out: A new folder or URL.
        format: Whose files to write.
        where: A condition. Only the years that meet it are exported.
        gust_factor: Multiplies the wind speeds. With None, they are not converted.
        intensity: `value` for the variable itself, or `excess` for its distance past the local
            threshold. The default is `value`, unless the client cannot represent it.
        damage_coefficient: Turns the default curve's cubed excess into a damage ratio.

    Returns:
        The contents of export.json.

    Raises:
        RaywxError: If an argument is wrong, the catalogue does not fit the format, or `out` exists.
    """
    if format not in _WRITERS:
        raise ConfigError(f"--format must be one of {', '.join(_WRITERS)}, not {format!r}")
    store, target = CatalogueStore.open(catalogue), Location.from_path(out)
    damage = read_damage(None, store, coefficient=damage_coefficient, gust_factor=gust_factor)
    years = store.years
    selected = np.ones(len(years), bool) if where is None else select_years(years, where)
    hazard = Hazard(store, selected, damage, _choose_intensity(store, format, intensity))
    if gust_factor is not None and hazard.intensity == "excess":
        raise ConfigError("--gust-factor does not change the excess; drop it or --intensity excess")
    events = int(years["events"][selected].sum())
    if not events and format != "csv":
        raise ConfigError(f"{store.root}: the chosen years have no event, and {format} needs one")

    with new_folder(target):
        facts = _WRITERS[format](hazard, target)
        record = {
            "client": format,
            "raywx_version": raywx.__version__,
            "catalogue": str(store.root),
            "complete": store.record.complete,
            "failures": store.record.failures,
            "warnings": store.record.warnings,
            "where": where,
            "years": len(hazard.years),
            "events": events,
            "intensity": hazard.intensity,
            "units": hazard.units,
            "gust_factor": gust_factor,
            "damage": damage.description,
            "damage_coefficient": damage_coefficient,
            **facts,
            "definition": store.definition.model_dump(),
            "provenance": store.record.provenance,
        }
        (target / "export.json").write_record("export", record)
    return record


def _choose_intensity(store: CatalogueStore, format: str, asked: Intensity | None) -> Intensity:
    if asked not in (None, "value", "excess"):
        raise ConfigError(f"--intensity must be value or excess, not {asked!r}")
    if format != "climada" or asked == "excess" or suits_climada(store):
        return asked or "value"
    cause = (
        f"{store.root}: CLIMADA takes 0 for no event and larger for worse, which does not hold for "
        f"this catalogue's {store.definition.variable}"
    )
    if asked == "value":
        raise ConfigError(f"{cause}; use --intensity excess")
    warnings.warn(f"{cause}, so the intensity is the excess", RaywxWarning, stacklevel=3)
    return "excess"
