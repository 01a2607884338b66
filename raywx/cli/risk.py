"""`raywx risk`: losses, return levels and the risk page of a catalogue."""

from typing import Annotated, Any

import typer

from raywx.errors import ConfigError
from raywx.progress import log


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def risk(
    catalogue: Annotated[
        str, typer.Argument(metavar="CATALOGUE", help="A catalogue, or its run folder.")
    ],
    exposure: Annotated[
        str | None,
        _option("FILE", "A CSV of places and values, or a NetCDF or Zarr grid. Default: the area."),
    ] = None,
    where: Annotated[
        str | None, _option("CONDITION", "Use only some years, such as 'nao > 0.5'.")
    ] = None,
    out: Annotated[
        str | None, _option("DIR", "A new folder, or an earlier output. Default: in the catalogue.")
    ] = None,
    value_column: Annotated[
        str | None, _option("NAME", "The exposure's column or variable of values.")
    ] = None,
    damage: Annotated[
        str | None,
        _option(
            "FILE", "A CSV of intensity and damage ratio. Default: the cubed excess, an index."
        ),
    ] = None,
    damage_coefficient: Annotated[
        float | None, _option("X", "Make the damage ratio X times the cubed excess, at most 1.")
    ] = None,
    gust_factor: Annotated[
        float | None, _option("X", "Multiply wind speeds by X. Default: no conversion.")
    ] = None,
    periods: Annotated[
        str | None, _option("YEARS", "Return periods for tables and maps, such as 10,100,250.")
    ] = None,
) -> None:
    """Write a catalogue's loss curves, return levels and risk page, without Ray."""
    from raywx.catalogue.return_levels import checked_periods
    from raywx.catalogue.risk.assessment import RiskInputs
    from raywx.catalogue.risk.curves import CONFIDENCE
    from raywx.catalogue.risk.damage import read_damage
    from raywx.catalogue.risk.exposure import read_exposure
    from raywx.catalogue.risk.output import PAGE, default_folder, write_risk
    from raywx.catalogue.risk.summary import notes, terminal_summary
    from raywx.catalogue.store import CatalogueStore
    from raywx.store.storage import Location

    files = {"exposure": exposure, "damage": damage, "out": out}
    if empty := [name for name, path in files.items() if path == ""]:
        raise ConfigError(f"--{empty[0]} is empty; give a path, or leave the option out")
    store = CatalogueStore.open(catalogue)
    inputs = RiskInputs(
        store,
        read_exposure(exposure, store, value_column),
        read_damage(damage, store, coefficient=damage_coefficient, gust_factor=gust_factor),
        where,
        None if periods is None else checked_periods(_numbers(periods), CONFIDENCE),
    )
    paths = [path and Location.from_path(path).url for path in (exposure, damage)]
    options = [*paths, where, value_column, damage_coefficient, gust_factor, periods]
    folder = default_folder(store.root, options) if out is None else Location.from_path(out)
    result = write_risk(inputs, folder)
    # Opening an incomplete catalogue has already given the first note.
    for note in notes(result)[not store.record.complete :]:
        log.warning("%s", note)
    print(f"{terminal_summary(result)}\nwrote {folder / PAGE}, and the tables beside it")


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise ConfigError(f"--periods takes years such as 10,100,250, not {text!r}") from None
