"""`raywx subsample`."""

from typing import Annotated

import typer


def subsample(
    catalogue: Annotated[str, typer.Argument(metavar="CATALOGUE", help="A folder or URL.")],
    out: Annotated[str, typer.Argument(metavar="OUT", help="A new folder or URL.")],
    years: Annotated[
        int | None, typer.Option(metavar="N", help="Draw this many years, with weights.")
    ] = None,
    where: Annotated[
        str | None,
        typer.Option(metavar="CONDITION", help="Keep the years that meet it, such as 'nao > 0.5'."),
    ] = None,
    share: Annotated[
        float | None,
        typer.Option(
            metavar="FRACTION",
            help="Keep all years, and give those that meet --where this share of the weight.",
        ),
    ] = None,
    indices: Annotated[
        str | None, typer.Option(metavar="FILE", help="A CSV of climate indices by year, to add.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds the draw.")] = 0,
) -> None:
    """Shrink a catalogue, or select or reweight its years by climate state."""
    from raywx.catalogue.subsample import subsample
    from raywx.store.storage import Location

    record = subsample(
        catalogue, out, years=years, where=where, share=share, indices=indices, seed=seed
    )
    print(record.provenance["subsample"]["description"])
    print(f"Wrote {record.years:,} years and {record.events:,} events to {Location.from_path(out)}")
