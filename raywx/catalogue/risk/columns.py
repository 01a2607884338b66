"""Finding a user's columns by their usual names, and reading them as numbers."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from raywx.catalogue.csv_input import numeric_column
from raywx.errors import InputError

_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")


def plain_name(heading: object) -> str:
    """A heading in lower case, without punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", str(heading))).casefold()


def unit_in(heading: object) -> str:
    """The unit in a heading such as `Wind (km/h)`, or an empty string."""
    return match[1].strip() if (match := _BRACKETS.search(str(heading))) else ""


def matching(headings: Iterable[Any], names: Collection[str]) -> list[Any]:
    """The headings whose plain name is one of `names`."""
    return [heading for heading in headings if plain_name(heading) in names]


def listed(headings: Iterable[Any]) -> str:
    """The first few headings, for an error message."""
    names = [repr(str(heading)[:30]) for heading in headings]
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "") or "none"


def numbers(
    table: pd.DataFrame, heading: Any, file: str, low: float = -np.inf, high: float = np.inf
) -> np.ndarray:
    """A column's finite numbers from `low` to `high`. The table's index is its line numbers."""
    values = numeric_column(table, heading, file).to_numpy()
    bad = ~np.isfinite(values) | (values < low) | (values > high)
    if not bad.any():
        return values
    row = int(bad.argmax())
    if np.isnan(value := values[row]):
        cause = "has no number; fill it in, or remove the line"
    else:
        cause = f"is {value:g}, but must lie between {low:g} and {high:g}"
    raise InputError(f"{file}: line {table.index[row]}: {str(heading)!r} {cause}")
