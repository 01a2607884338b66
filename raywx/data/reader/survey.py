"""Look through a source's files for the variables that are wanted, reading no fields."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from raywx.config.sources import Source, date_fields
from raywx.data.reader import names
from raywx.data.reader.addresses import reading
from raywx.data.reader.axes import Axes
from raywx.data.reader.cells import TimeCell
from raywx.data.reader.files import Contents, File, Inventory, Variable
from raywx.data.reader.packing import Packing
from raywx.data.reader.pieces import Piece
from raywx.data.reader.vertical import VerticalLevel, listing, parse_choice
from raywx.data.times import in_periods
from raywx.errors import InputError, RaywxWarning

FROM_WINDS = ("vorticity", "divergence")
# The keys of the winds, apart from those of variables that the user may call u and v.
WINDS = ("wind:u", "wind:v")


class AbsentError(InputError):
    """The files lack a variable or a vertical level that was asked for."""


@dataclass(frozen=True)
class Finding:
    """A variable as one file holds it. `rows` are those with a time, and `seconds` their times."""

    piece: Piece
    attrs: dict[str, Any]
    file_attrs: dict[str, Any]
    rows: np.ndarray
    seconds: np.ndarray
    calendar: str
    vertical_level: VerticalLevel | None
    # The length of the member dimension, if there is one.
    member_count: int | None
    member_labels: tuple[str, ...] | None
    inventory: Inventory | None
    cell: TimeCell


class Survey:
    """What the files hold. A fault in a variable is raised only if that variable is then used."""

    def __init__(
        self, name: str, source: Source, files: Iterable[File], variables: Sequence[str], level: int
    ) -> None:
        self.name, self.source, self._level = name, source, level
        choice = source.vertical_level
        self._choice = None if choice is None else parse_choice(choice, name)
        # The names of all fields in the files, in order.
        self.fields: dict[str, None] = {}
        # By key, and by how well the vertical level fits: see `_fit`.
        self._found: dict[str, dict[str, list[Finding | InputError]]] = defaultdict(dict)
        self._levels: dict[str, list[VerticalLevel]] = defaultdict(list)
        keys = [*variables, *(WINDS if set(variables) & set(FROM_WINDS) else ())]
        with_stand_ins: dict[str, list[File]] = defaultdict(list)
        for file in files:
            with file.open() as contents, reading(file.name):
                arrays = contents.variables.values()
                self.fields |= {v.name: None for v in arrays if names.is_field(v)}
                for key in keys:
                    self._record(file, contents, key, self._search(contents, key))
                    if key not in source.names and names.stand_ins(key, arrays):
                        with_stand_ins[key].append(file)
        # A stand-in is used only if no file has the variable itself.
        for key in [key for key in with_stand_ins if not self._found[key]]:
            for file in with_stand_ins[key]:
                with file.open() as contents, reading(file.name):
                    found = names.stand_ins(key, contents.variables.values())
                    self._record(file, contents, key, found)

    def _search(self, contents: Contents, key: str) -> list[Variable]:
        wanted, arrays = key.removeprefix("wind:"), contents.variables.values()
        if wanted in self.source.names:
            return names.named(self.source.names[wanted], arrays)
        found = [] if key in WINDS else names.named(wanted, arrays)
        return self._without_speeds(wanted, found) or self._without_speeds(
            wanted, names.candidates(wanted, arrays)
        )

    def _record(self, file: File, contents: Contents, key: str, found: list[Variable]) -> None:
        wanted, by_fit = key.removeprefix("wind:"), defaultdict(list)
        for variable in found:
            axes = Axes(file, contents, variable)
            try:
                if wanted in ("u", "v") and names.is_speed(variable):
                    raise axes.error(
                        f"{variable.name} is a wind speed, not the component {wanted}; name the "
                        "eastward and northward winds with `names: {u: ..., v: ...}`"
                    )
                if key in WINDS and names.is_other_component(variable, wanted):
                    raise axes.error(
                        f"{variable.name} is labelled as the other component than {wanted}; in "
                        "`names`, u is the eastward wind and v the northward one"
                    )
                if key in WINDS and names.is_along_grid(variable) and axes.cells.curvilinear:
                    raise axes.error(
                        f"{variable.name} points along the grid's own axes; rotate the winds to "
                        "eastward and northward first"
                    )
                by_fit[self._fit(axes)].append(axes)
                self._levels[key] += axes.vertical[1]
            except InputError as error:
                self._found[key].setdefault("unusable", []).append(error)
        if "chosen" in by_fit:
            by_fit.pop("unknown", None)
        for fit, matches in by_fit.items():
            result: Finding | InputError
            try:
                if len(matches) > 1:
                    choices = [axes.variable.name for axes in matches]
                    raise matches[0].error(
                        f"{wanted} could be any of {', '.join(choices)}; choose with "
                        f"`names: {{{wanted}: ...}}` or `vertical_level`"
                    )
                result = self._examine(matches[0])
            except InputError as error:
                result = error
            self._found[key].setdefault(fit, []).append(result)

    @staticmethod
    def _without_speeds(wanted: str, found: list[Variable]) -> list[Variable]:
        """A wind speed is no component, unless the config asks for it by its exact name."""
        if not names.is_component(wanted):
            return found
        return [v for v in found if v.name == wanted or not names.is_speed(v)]

    def _fit(self, axes: Axes) -> str:
        """`chosen` if it has the chosen level, `unknown` or `surface` if it might, else `other`."""
        dim, levels = axes.vertical
        if self._choice is None or any(map(self._choice.selects, levels)):
            return "chosen"
        if not levels:
            return "unknown"
        return "surface" if axes.size(dim) == 1 and levels[0].kind == "height" else "other"

    def _examine(self, axes: Axes) -> Finding:
        variable, contents = axes.variable, axes.contents
        grid = axes.grid(self._level)
        rows, seconds, calendar = axes.times()
        roles = axes.roles()
        cell = axes.cell(rows, seconds)
        position, vertical_level = self._vertical_position(axes)
        file_attrs = contents.attrs
        # ARCO-ERA5 pads its axis by decades, and states the part that is filled.
        if filled := _filled_period(file_attrs):
            keep = in_periods(seconds, calendar, [filled])
            rows, seconds = (rows[keep], seconds[keep]) if keep.any() else (rows, seconds)
        inventory = contents.inventory(variable.name)
        version = axes.file.version
        piece = Piece(
            file=axes.file,
            variable=variable.name,
            grid=grid,
            cells=axes.cells,
            packing=Packing.from_field(variable),
            roles=roles,
            chunks=tuple(max(1, n) for n in variable.chunks),
            dtype=variable.dtype,
            absent_is_empty=inventory is not None and inventory.absence == "empty",
            vertical=position,
            versions=axes.versions[1],
            version=inventory.digest if inventory else version,
            steps=variable.shape[roles.index("step")] if "step" in roles else 1,
        )
        member_dim, labels = axes.members
        return Finding(
            piece=piece,
            attrs=variable.attrs,
            file_attrs=file_attrs,
            rows=rows,
            seconds=seconds,
            calendar=calendar,
            vertical_level=vertical_level,
            member_count=None if member_dim is None else axes.size(member_dim),
            member_labels=labels,
            inventory=inventory,
            cell=cell,
        )

    def _vertical_position(self, axes: Axes) -> tuple[int, VerticalLevel | None]:
        levels, name = axes.vertical[1], axes.variable.name
        if len(levels) <= 1:
            return 0, levels[0] if levels else None
        if self._choice is None:
            remedy = f"give the source a key such as `vertical_level: {levels[0]}`"
            raise axes.error(
                f"{name} has {len(levels)} vertical levels ({listing(levels)}) and none is "
                f"chosen; {'select one with `.sel`' if axes.file.version is None else remedy}"
            )
        matches = [i for i, level in enumerate(levels) if self._choice.selects(level)]
        if len(matches) != 1:
            raise axes.error(
                f"vertical_level {self._choice} does not pick one level of {name} "
                f"({listing(levels)}); write one of them with its units"
            )
        return matches[0], levels[matches[0]]

    def _best_fit(self, key: str) -> int:
        fits = ("chosen", "unknown", "surface", "other", "unusable")
        return next((i for i, fit in enumerate(fits) if fit in self._found[key]), len(fits))

    def keys_for(self, variable: str) -> tuple[str, ...]:
        """The stored variables that `variable` is made from: itself, or the two winds."""
        given = self.source.names
        if variable in FROM_WINDS and variable not in given:
            winds_are_better = max(map(self._best_fit, WINDS)) < self._best_fit(variable)
            if winds_are_better or self._is_box_of_winds(variable) or "u" in given or "v" in given:
                return WINDS
            if not self._found[variable] and any(self._found[key] for key in WINDS):
                return WINDS
            direct, winds = (self._seconds(key) for key in (variable, WINDS[0]))
            if len(direct) and (unused := len(np.setdiff1d(winds, direct))):
                warnings.warn(
                    f"{self.name}: {unused} times have winds but no {variable}, and are left out; "
                    "to derive it from the winds instead, name them in `names`",
                    RaywxWarning,
                    stacklevel=2,
                )
        return (variable,)

    def _is_box_of_winds(self, variable: str) -> bool:
        """A box of winds gives the vorticity, but a box of vorticity does not give the winds."""
        found = [f for key in WINDS for f in self._found[key].get("chosen", [])[:1]]
        boxes = [f for f in found if isinstance(f, Finding) and f.piece.regional]
        return len(boxes) == 2 and len(self._seconds(WINDS[0])) >= len(self._seconds(variable))

    def _seconds(self, key: str) -> np.ndarray:
        found = [f.seconds for f in self._found[key].get("chosen", []) if isinstance(f, Finding)]
        return np.concatenate(found) if found else np.empty(0, np.int64)

    def findings(self, keys: Sequence[str]) -> dict[str, list[Finding]]:
        """The files' parts of each stored variable, all at one vertical level."""
        # A variable of the surface may accompany one on the chosen level, but not stand for it.
        accompanied = any("chosen" in self._found[key] for key in keys)
        findings = {}
        for key in keys:
            found, wanted = self._found[key], key.removeprefix("wind:")
            if not found:
                raise self._absent(key)
            usable = found.get("chosen", []) + found.get("unusable", [])
            # A file that does not state its level is taken at the user's word.
            usable += found.get("unknown", [])
            if not usable and accompanied and key not in WINDS:
                usable = found.get("surface", [])
            if not usable:
                raise AbsentError(
                    f"{self.name}: {wanted} has no vertical level {self._choice}, only "
                    f"{listing(self._levels[key])}; set `vertical_level` to one of those"
                )
            for result in usable:
                if isinstance(result, InputError):
                    raise result
            findings[key] = [result for result in usable if isinstance(result, Finding)]
        for together in [[key] for key in keys] + [[key for key in keys if key in WINDS]]:
            _check_one_level([finding for key in together for finding in findings[key]])
        return findings

    def _absent(self, key: str) -> AbsentError:
        fields, wanted = list(self.fields), key.removeprefix("wind:")
        available = ", ".join(fields[:20]) + (", ..." if len(fields) > 20 else "") or "no fields"
        if wanted in self.source.names:
            return AbsentError(
                f"{self.name}: has no variable {self.source.names[wanted]}, which `names` gives "
                f"for {wanted}; it holds {available}"
            )
        derived = ", nor winds to derive it from" if wanted in FROM_WINDS else ""
        # Naming one wind alone could pair it with the other wind of another height.
        pairs = "u: ..., v: ..." if key in WINDS else f"{wanted}: ..."
        winds = ", or the winds with `names: {u: ..., v: ...}`" if derived else ""
        return AbsentError(
            f"{self.name}: has no {wanted}{derived} (it holds {available}); add the files that "
            f"have it, or say which it is with `names: {{{pairs}}}`{winds}"
        )


def _check_one_level(findings: list[Finding]) -> None:
    known = [(f.vertical_level, f.piece) for f in findings if f.vertical_level is not None]
    for level, piece in known[1:]:
        first, other = known[0]
        if not level.same(first):
            raise InputError(
                f"{piece.file.name}: {piece.variable} is at the vertical level {level}, but "
                f"{other.variable} in {other.file.name} is at {first}; choose one with "
                "`vertical_level`, written with its units"
            )


def _filled_period(attrs: dict[str, Any]) -> tuple[str, str] | None:
    first = str(attrs.get("valid_time_start"))
    last = str(attrs.get("valid_time_stop_era5t", attrs.get("valid_time_stop")))
    try:
        date_fields(first), date_fields(last)
    except ValueError:
        return None
    return first, last
