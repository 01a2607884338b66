"""What is wrong with some values, and whether that stops the work."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

from raywx.errors import InputError

ACCEPT = "RAYWX_ACCEPT_VALUES"
# One cause often shows in several ways. The earlier kind names the cause better.
_KINDS = (
    "fill",
    "zeros",
    "constant",
    "frozen",
    "jump",
    "speed",
    "running",
    "mismatch",
    "impossible",
    "outlier",
    "orientation",
)


@dataclass(frozen=True)
class Fault:
    """A fault of one variable.

    Attributes:
        kind: One of `_KINDS`. Each is reported once for a variable of a member.
        variable: The variable's name in the config, or `u` or `v`.
        text: The file, the time, the cause and the fix.
        certain: Whether the values are surely wrong, and not only doubtful.
    """

    kind: str
    variable: str
    text: str
    certain: bool


def distinct(faults: Iterable[Fault]) -> list[Fault]:
    """The first fault of each kind and variable. A certain one replaces a doubtful one."""
    kept: dict[tuple[str, str], Fault] = {}
    for fault in faults:
        key = fault.kind, fault.variable
        if key not in kept or fault.certain > kept[key].certain:
            kept[key] = fault
    return list(kept.values())


def judge(faults: Iterable[Fault]) -> list[str]:
    """Refuse what is surely wrong, and return the warnings for the rest.

    Raises:
        InputError: For a certain fault, unless RAYWX_ACCEPT_VALUES lists its variable.
    """
    accepted = os.environ.get(ACCEPT, "").replace(",", " ").split()
    ordered = sorted(faults, key=lambda fault: _KINDS.index(fault.kind))
    # No change of units would fix a running sum, so none is advised.
    running = {fault.variable for fault in ordered if fault.kind == "running"}
    ordered = [f for f in ordered if f.kind != "mismatch" or f.certain or f.variable not in running]
    for fault in ordered:
        if fault.certain and fault.variable not in accepted:
            listed = ",".join([*accepted, fault.variable])
            raise InputError(f"{fault.text}. If the values are right, set {ACCEPT}={listed}")
    return list(dict.fromkeys(fault.text for fault in ordered))
