"""How one source was read, so that another run of the same model is read alike."""

from dataclasses import dataclass, field

from raywx.data.reader.vertical import parse_choice
from raywx.errors import InputError


@dataclass(frozen=True)
class Reading:
    """`names` and `vertical_level` are the source's own keys."""

    names: dict[str, str] = field(default_factory=dict)
    vertical_level: str | float | None = None
    # Where the source's `units` overruled its files: what they state, and what is true.
    restated: dict[str, tuple[str, str]] = field(default_factory=dict)
    # By variable, the vertical level that its files state, if they do.
    found_at: dict[str, str] = field(default_factory=dict)

    def require_levels_of(self, other: "Reading", name: str, other_name: str) -> None:
        """Refuse the source `name` if it is at other vertical levels than `other`."""
        for variable in sorted(self.found_at.keys() & other.found_at.keys()):
            own, wanted = (parse_choice(side.found_at[variable], name) for side in (self, other))
            if not (own.selects(wanted) or wanted.selects(own)):
                raise InputError(
                    f"{name}: {variable} is at the vertical level {own}, but {other_name} is at "
                    f"{wanted}; give data at that level"
                )
