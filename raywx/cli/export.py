"""`raywx export`."""

from typing import Annotated, Literal

import typer


def export(
    catalogue: Annotated[str, typer.Argument(metavar="CATALOGUE", help="A folder or URL.")],
    out: Annotated[str, typer.Argument(metavar="OUT", help="A new folder or URL.")],
    format: Annotated[
        Literal["climada", "oasis", "csv"],
        typer.Option(case_sensitive=False, help="Whose files to write."),
    ],
    where: Annotated[
        str | None,
        typer.Option(metavar="CONDITION", help="Only the years that meet it, such as 'nao > 0.5'."),
    ] = None,
    gust_factor: Annotated[
        float | None,
        typer.Option(metavar="FACTOR", help="Multiply the winds by it. Default: no conversion."),
    ] = None,
    intensity: Annotated[
        Literal["value", "excess"] | None,
        typer.Option(help="The variable itself (the default), or its excess over the threshold."),
    ] = None,
    damage_coefficient: Annotated[
        float | None,
        typer.Option(metavar="FACTOR", help="Makes the default damage curve a ratio, capped at 1."),
    ] = None,
) -> None:
    """Write a catalogue for CLIMADA or Oasis, or as CSV."""
    from raywx.catalogue.export.writer import export
    from raywx.store.storage import Location

    record = export(
        catalogue,
        out,
        format,
        where=where,
        gust_factor=gust_factor,
        intensity=intensity,
        damage_coefficient=damage_coefficient,
    )
    print(
        f"Wrote {record['years']:,} years and {record['events']:,} events to "
        f"{Location.from_path(out)}"
    )
