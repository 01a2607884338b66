"""Convert a stored variable to the units wanted, even from a height or an accumulation."""

import math
import warnings
from dataclasses import replace

from raywx.data.reader import names, units
from raywx.data.reader.cells import TimeCell, unknown_period
from raywx.data.reader.datasets import DatasetFile
from raywx.data.reader.survey import Finding
from raywx.errors import InputError, RaywxWarning


class RateError(InputError):
    """A variable is a rate in `units`, but is wanted as a sum over an unknown period."""

    variable: str
    units: str


def stated_units(finding: Finding) -> str:
    """The units attribute in the file."""
    return str(finding.attrs.get("units", "")).strip()


def in_units(
    finding: Finding, variable: str, given: str, wanted: str, wanted_period: int | None
) -> Finding:
    """`finding`, set to be read in other units.

    Args:
        finding: A variable in one file.
        variable: Its name in the config.
        given: The units that its numbers are in.
        wanted: The units to read it in.
        wanted_period: If `wanted` is an accumulation, its period in seconds, where that is known.

    Raises:
        InputError: If no conversion is known.
    """
    piece, cell = finding.piece, _with_given_period(finding, given)
    if not given and wanted and isinstance(piece.file, DatasetFile):
        # xarray's arithmetic drops attributes, so a Dataset edited in memory often has none.
        given = wanted
        _warn(f"{piece.file.name}: {piece.variable} has no units; taking it to be in {wanted}")
    factors = units.conversion(given, wanted)
    labels = variable, piece.variable, str(finding.attrs.get("standard_name", ""))
    if factors is None and any(map(names.is_height, labels)):
        gravity = units.gravity_factor(given, wanted)
        factors = (gravity, 0) if gravity else None
    elif factors is None and not any(names.is_component(x) or "wind" in x.lower() for x in labels):
        if seconds := units.seconds_to_accumulate(given, wanted):
            if cell.method == "running sum":
                raise InputError(
                    f"{piece.file.name}: {piece.variable} is accumulated over periods of varying "
                    "length; take the differences between its times first"
                )
            if cell.method != "sum" or cell.length is None:
                raise unknown_period(piece.file.name, piece.variable, given)
            factors = seconds / cell.length, 0
        elif seconds := units.seconds_to_accumulate(wanted, given):
            if wanted_period is None:
                raise _rate_error(finding, variable, given, wanted)
            factors = wanted_period / seconds, 0
            cell = replace(cell, method="sum") if cell.method == "mean" else cell
    if factors is None:
        raise _no_conversion(finding, variable, given, wanted)
    if cell.method == "sum" and units.is_rate(wanted):
        cell = replace(cell, method="mean")
    converted = replace(piece, packing=piece.packing.then(*factors), units=given)
    return replace(finding, piece=converted, cell=cell)


def _with_given_period(finding: Finding, given: str) -> TimeCell:
    """The finding's cell, with the period that units such as `m/h` give to a sum in `m`."""
    cell = finding.cell
    if cell.method != "sum" or cell.length is not None:
        return cell
    period = _implied_period(stated_units(finding), given)
    stamp = int(finding.seconds[0]) if len(finding.seconds) else 0
    return replace(cell, length=period).completed(None, stamp)


def _implied_period(stated: str, given: str) -> int | None:
    seconds = units.seconds_to_accumulate(stated, given) or 0
    quarter_hours = round(seconds / 900)
    return 900 * quarter_hours if seconds and math.isclose(seconds, 900 * quarter_hours) else None


def warn_of_relabelling(finding: Finding, given: str) -> None:
    """Warn if a source's `units` looks like a wish to convert, which it does not do."""
    stated = stated_units(finding)
    if (
        units.gravity_factor(stated, given)
        or units.seconds_to_accumulate(given, stated)
        or (units.seconds_to_accumulate(stated, given) and not _implied_period(stated, given))
    ):
        _warn(
            f"{finding.piece.file.name}: `units` relabels {finding.piece.variable} from {stated!r} "
            f"to {given!r} and leaves its numbers as they are; unless the file's attribute is "
            "wrong, remove that key, since raywx converts by itself"
        )


def _warn(message: str) -> None:
    warnings.warn(message, RaywxWarning, stacklevel=3)


def _rate_error(finding: Finding, variable: str, given: str, wanted: str) -> RateError:
    error = RateError(
        f"{finding.piece.file.name}: {finding.piece.variable} is a rate in {given!r}, but is "
        f"needed as a sum in {wanted!r} over an unknown period; give sums like the training GCM's"
    )
    error.variable, error.units = variable, given
    return error


def _no_conversion(finding: Finding, variable: str, given: str, wanted: str) -> InputError:
    start = f"{finding.piece.file.name}: {finding.piece.variable}"
    key = f"`units: {{{variable}: ...}}`"
    if not given:
        return InputError(
            f"{start} has no units; state those that its numbers are in with {key} in the source"
        )
    if not wanted:
        return InputError(
            f"{start} is in {given!r}, but the data that it goes with has no units; state that "
            f"data's units with {key} in its source"
        )
    return InputError(
        f"{start} is in {given!r}, which cannot be converted to {wanted!r}; choose another "
        f"variable with `names`, or if the attribute is wrong or misspelt, state the units that "
        f"its numbers are in with {key}"
    )
