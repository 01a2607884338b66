"""Finding a user's columns by their usual names, and reading them as numbers."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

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
    cells = table[heading]
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(values) | (values < low) | (values > high)
    if not bad.any():
        return values
    row = int(bad.argmax())
    cell, value = cells.iloc[row], values[row]
    if pd.isna(cell) or not str(cell).strip():
        cause = "is empty; fill it in, or remove the line"
    elif not np.isfinite(value):
        cause = f"is {str(cell)[:40]!r}, which is not a number"
    elif np.isfinite(high):
        cause = f"is {value:g}, but must lie between {low:g} and {high:g}"
    else:
        cause = f"is {value:g}, but must be {low:g} or more"
    raise InputError(f"{file}: line {table.index[row]}: {str(heading)!r} {cause}")
