"""Conditions on a catalogue's years, such as `-0.5 < nao <= 0.5 and source in (0, 1)`.

A condition is parsed by the grammar below, and is never run as code.

    either     = both {"or" both}
    both       = negation {"and" negation}
    negation   = {"not"} ("(" either ")" | comparison)
    comparison = value ["not"] "in" "(" value {"," value} ")"
               | value operator value {operator value}
"""

import difflib
import operator
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from raywx.errors import ConfigError

_DEEPEST = 40
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_SPELLINGS = {
    spelling: symbol
    for symbol, spellings in {
        "==": "=",
        "!=": "<> ≠",
        "<=": "=< ≤",
        ">=": "=> ≥",
        "and": "& &&",
        "or": "| ||",
        "not": "! ~",
        "(": "[ {",
        ")": "] }",
    }.items()
    for spelling in spellings.split()
}
_PUNCTUATION = str.maketrans("\u2212\u2013\u2014\u2018\u2019\u201c\u201d\u201e", '---\'\'"""')
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[-+]\s*)?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<word>\w[\w.]*)
      | (?P<quoted>"[^"]*"|'[^']*'|`[^`]*`)
      | (?P<symbol><=|>=|==|!=|<>|=<|=>|&&|\|\||[<>=≤≥≠&|!~()\[\]{},])
      | (?P<unknown>\S)
    )""",
    re.VERBOSE,
)


def select_years(years: pd.DataFrame, condition: str) -> np.ndarray:
    """Which years meet a condition.

    A year that has no value in a column that the condition names is never selected.

    Args:
        years: The table of years. A condition can name its columns and its index.
        condition: Comparisons, joined by `and`, `or`, `not` and brackets.

    Returns:
        A boolean for each row.

    Raises:
        ConfigError: If the condition is malformed, names no column, or selects no year.
    """
    return split_years(years, condition)[0]


def split_years(years: pd.DataFrame, condition: str) -> tuple[np.ndarray, np.ndarray]:
    """The years that meet a condition, and those known not to. See `select_years`."""
    parser = _Parser(years, condition)
    outcome = parser.parse()
    known = np.all([column.notna().to_numpy() for column in parser.columns.values()], axis=0)
    selected = known & outcome
    if not selected.any():
        parser.fail(f"selects none of the {len(years):,} years; {parser.describe_columns()}")
    return selected, known & ~outcome


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str


@dataclass(frozen=True)
class _Value:
    """One side of a comparison: a column, a number, or text."""

    token: _Token
    data: Any

    @property
    def is_column(self) -> bool:
        return isinstance(self.data, pd.Series)

    @property
    def is_numeric(self) -> bool:
        return self.token.kind == "number" or (
            self.is_column and pd.api.types.is_numeric_dtype(self.data)
        )


def _tokens(condition: str) -> list[_Token]:
    found = []
    for match in _TOKEN.finditer(condition.translate(_PUNCTUATION).strip()):
        kind = str(match.lastgroup)
        text = match[kind]
        if kind == "symbol" or text.lower() in ("and", "or", "not", "in"):
            kind, text = "symbol", _SPELLINGS.get(text, text.lower())
        found.append(_Token(kind, text))
    return [*found, _Token("end", "")]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name.translate(_PUNCTUATION)).casefold()


class _Parser:
    """Recursive descent. Each rule returns a boolean for each year."""

    def __init__(self, years: pd.DataFrame, condition: str) -> None:
        self._condition = condition
        self._years = years.reset_index(drop=years.index.name in (None, *years.columns))
        self._tokens, self._position = _tokens(unicodedata.normalize("NFC", condition)), 0
        # The columns that the condition names.
        self.columns: dict[str, pd.Series] = {}

    def parse(self) -> np.ndarray:
        outcome = self._either(0)
        if self._next.kind != "end":
            self._expected("`and`, `or` or the end")
        return outcome

    def fail(self, cause: str) -> NoReturn:
        shown = self._condition if len(self._condition) <= 80 else f"{self._condition[:77]}..."
        raise ConfigError(f"the condition {shown!r}: {cause}")

    def describe_columns(self) -> str:
        """The values of the columns that the condition names."""
        notes = []
        for name, column in self.columns.items():
            if column.isna().all():
                notes.append(f"{name} has no values")
            elif pd.api.types.is_numeric_dtype(column):
                notes.append(f"{name} runs from {column.min():g} to {column.max():g}")
            else:
                values = column.dropna().unique()[:3]
                notes.append(f"{name} has values such as {', '.join(map(repr, values))}")
        return ", and ".join(notes)

    @property
    def _next(self) -> _Token:
        return self._tokens[self._position]

    def _take(self, *symbols: str) -> str | None:
        token = self._next
        if token.kind != "symbol" or token.text not in symbols:
            return None
        self._position += 1
        return token.text

    def _expected(self, what: str) -> NoReturn:
        token = self._next
        hints = {
            ",": "; write decimals with a point",
            "-": "; put quotes around a name with a dash",
        }
        hint = hints.get(token.text, "; write it like `nao > 0.5 and calendar_year < 2050`")
        found = "the end" if token.kind == "end" else repr(token.text[:40])
        self.fail(f"expected {what}, but found {found}{hint}")

    def _either(self, depth: int) -> np.ndarray:
        outcome = self._both(depth)
        while self._take("or"):
            outcome = outcome | self._both(depth)
        return outcome

    def _both(self, depth: int) -> np.ndarray:
        outcome = self._negation(depth)
        while self._take("and"):
            outcome = outcome & self._negation(depth)
        return outcome

    def _negation(self, depth: int) -> np.ndarray:
        if depth > _DEEPEST:
            self.fail(f"is nested more than {_DEEPEST} deep; simplify it")
        if self._take("not"):
            return ~self._negation(depth + 1)
        if not self._take("("):
            return self._comparison()
        outcome = self._either(depth + 1)
        if not self._take(")"):
            self._expected("a closing bracket")
        return outcome

    def _comparison(self) -> np.ndarray:
        left = self._value()
        if self._take("not"):
            return ~self._membership(left)
        if self._next == _Token("symbol", "in"):
            return self._membership(left)
        outcome = None
        while symbol := self._take(*_COMPARISONS):
            right = self._value()
            step = self._compare(left, symbol, right)
            outcome, left = step if outcome is None else outcome & step, right
        if outcome is None:
            self._expected("a comparison such as `>`, `=` or `in`")
        return outcome

    def _membership(self, left: _Value) -> np.ndarray:
        if not self._take("in") or not self._take("("):
            self._expected("a list such as `in (1, 2)`")
        outcome = self._compare(left, "==", self._value())
        while self._take(",") and self._next != _Token("symbol", ")"):
            outcome = outcome | self._compare(left, "==", self._value())
        if not self._take(")"):
            self._expected("a comma or a closing bracket")
        return outcome

    def _value(self) -> _Value:
        token = self._next
        if token.kind not in ("number", "word", "quoted"):
            self._expected("a column, a number or quoted text")
        self._position += 1
        if token.kind == "number":
            return _Value(token, float("".join(token.text.split())))
        text = token.text[1:-1] if token.kind == "quoted" else token.text
        names = [name for name in self._years if name == text]
        names = names or [name for name in self._years if _folded(str(name)) == _folded(text)]
        return _Value(_Token(token.kind, text), self._years[names[0]] if len(names) == 1 else text)

    def _compare(self, left: _Value, symbol: str, right: _Value) -> np.ndarray:
        # Beside a text column, quoted text is a value even if a column has the same name.
        if left.is_column and not left.is_numeric and right.token.kind == "quoted":
            right = _Value(right.token, right.token.text)
        columns = [side.data for side in (left, right) if side.is_column]
        if not columns or left.is_numeric != right.is_numeric:
            self._refuse(left, right)
        if not left.is_numeric and symbol not in ("==", "!="):
            self.fail(
                f"{columns[0].name} is text, so compare it with `=`, `!=` or `in`; for dates, use "
                "calendar_year"
            )
        self.columns |= {column.name: column for column in columns}
        return _COMPARISONS[symbol](left.data, right.data).to_numpy(bool, na_value=False)

    def _refuse(self, left: _Value, right: _Value) -> NoReturn:
        names = [str(name) for name in self._years]
        for side in (left, right):
            if isinstance(side.data, str):
                close = difflib.get_close_matches(side.data, names, 1)
                guess = f" (did you mean {close[0]!r}?)" if close else ""
                self.fail(
                    f"the years have no column {side.data[:40]!r}{guess}; choose from "
                    f"{', '.join(names)}"
                )
        if not left.is_column and not right.is_column:
            self.fail(f"compares two numbers; name one of the columns {', '.join(names)}")
        text = right if left.is_numeric else left
        self.fail(f"{text.token.text} is text, so compare it with quoted text")
