"""How one source was read, so that another run of the same model is read alike."""

from dataclasses import dataclass, field

from raywx.data.reader.vertical import VerticalLevel, parse_choice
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

    def clashes(self, other: "Reading") -> list[str]:
        """The variables at two levels of one kind. Sigma against a height cannot be compared."""
        return [name for name, a, b in self._differing(other) if a.kind == b.kind]

    def require_levels_of(self, other: "Reading", name: str, other_name: str) -> None:
        """Refuse the source `name` if it is at other vertical levels than `other`."""
        for variable, own, wanted in self._differing(other):
            raise InputError(
                f"{name}: {variable} is at the vertical level {own}, but {other_name} is at "
                f"{wanted}; give data at that level"
            )

    def _differing(self, other: "Reading") -> list[tuple[str, VerticalLevel, VerticalLevel]]:
        pairs = [
            (name, parse_choice(level, name), parse_choice(other.found_at[name], name))
            for name, level in self.found_at.items()
            if name in other.found_at
        ]
        return [(name, a, b) for name, a, b in pairs if not (a.selects(b) or b.selects(a))]
