"""How one source was read, so that another run of the same model is read alike."""

import warnings
from dataclasses import dataclass, field

from raywx.data.reader.cells import TimeCell
from raywx.data.reader.vertical import parse_choice
from raywx.data.times import DAY, clock_label
from raywx.errors import InputError, RaywxWarning


@dataclass(frozen=True)
class Conventions:
    """What a source's files hold, and the choices with which they were read.

    It is stored in model.json, so every field needs a default.
    """

    # The source's own `names` and `vertical_level`.
    names: dict[str, str] = field(default_factory=dict)
    vertical_level: str | float | None = None
    # Where the source's `units` overruled its files: what they state, and what is true.
    restated: dict[str, tuple[str, str]] = field(default_factory=dict)
    # By variable, the vertical level that its files state, if they do.
    found_at: dict[str, str] = field(default_factory=dict)
    # By variable, whether its values are snapshots, or statistics over an interval.
    cells: dict[str, TimeCell] = field(default_factory=dict)
    # For daily data, the seconds from the start of a day to its time stamp.
    day_lead: int | None = None

    @property
    def has_snapshots(self) -> bool:
        """Whether the files state that some variable is instantaneous."""
        return any(cell.method == "point" for cell in self.cells.values())

    def check_cells(self, name: str, other: "Conventions", other_name: str) -> None:
        """Warn where the source `name` holds other statistics in time than another."""
        for variable, ours in self.cells.items():
            theirs = other.cells.get(variable)
            if theirs and ours.differs(theirs.or_snapshots(ours.length or DAY)):
                warnings.warn(
                    f"{name}: {variable} holds {ours}, but {other_name} holds {theirs}; give data "
                    "of the same statistic, or correct its cell_methods",
                    RaywxWarning,
                    stacklevel=2,
                )
        self.check_hours(name, other, other_name)

    def check_hours(self, name: str, other: "Conventions", other_name: str) -> None:
        """Warn if both sources are daily snapshots, taken at different hours."""
        if self.day_lead is None or other.day_lead is None or self.day_lead == other.day_lead:
            return
        if self.has_snapshots and other.has_snapshots:
            ours, theirs = (clock_label(lead) for lead in (self.day_lead, other.day_lead))
            warnings.warn(
                f"{name}: holds snapshots at {ours}, but {other_name} at {theirs}, so the daily "
                "cycle will be taken for a bias; give snapshots of the same hour",
                RaywxWarning,
                stacklevel=2,
            )

    def check_levels(self, name: str, other: "Conventions", other_name: str, alike: bool) -> None:
        """Compare the vertical levels of the source `name` with another's.

        Two pressures, two heights or two sigmas can differ for certain. That is refused if the
        sources must be `alike`, and draws a warning otherwise. Levels of different kinds cannot be
        compared, which draws a warning only if the sources must be `alike`.
        """
        for variable in sorted(self.found_at.keys() & other.found_at.keys()):
            ours, theirs = (parse_choice(side.found_at[variable], name) for side in (self, other))
            if ours.selects(theirs) or theirs.selects(ours):
                continue
            certain = ours.kind == theirs.kind != "number"
            text = (
                f"{name}: {variable} is at the vertical level {ours}, but {other_name} at {theirs}"
            )
            if certain and alike:
                raise InputError(f"{text}; give data at that level")
            if certain or alike:
                warnings.warn(f"{text}; make sure that this is meant", RaywxWarning, stacklevel=2)
                return
