"""How one source was read, so that another run of the same model is read alike."""

import warnings
from dataclasses import dataclass, field

from raywx.data.reader.vertical import parse_choice
from raywx.errors import InputError, RaywxWarning


@dataclass(frozen=True)
class Conventions:
    """`names` and `vertical_level` are the source's own keys."""

    names: dict[str, str] = field(default_factory=dict)
    vertical_level: str | float | None = None
    # Where the source's `units` overruled its files: what they state, and what is true.
    restated: dict[str, tuple[str, str]] = field(default_factory=dict)
    # By variable, the vertical level that its files state, if they do.
    found_at: dict[str, str] = field(default_factory=dict)

    def check_levels(self, name: str, other: "Conventions", other_name: str, alike: bool) -> None:
        """Compare the vertical levels of the source `name` with another's.

        Two pressures, heights or sigmas can be told apart for certain; a sigma and a height cannot.
        Sources that must be `alike` are refused for the first and warned of for the second. Others
        are only warned of for the first.
        """
        for variable in sorted(self.found_at.keys() & other.found_at.keys()):
            own, theirs = (parse_choice(side.found_at[variable], name) for side in (self, other))
            if own.selects(theirs) or theirs.selects(own):
                continue
            certain = own.kind == theirs.kind != "number"
            text = (
                f"{name}: {variable} is at the vertical level {own}, but {other_name} at {theirs}"
            )
            if certain and alike:
                raise InputError(f"{text}; give data at that level")
            if certain or alike:
                warnings.warn(f"{text}; make sure that this is meant", RaywxWarning, stacklevel=2)
                return
