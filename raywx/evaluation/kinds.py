"""What kind of quantity a variable is, where that changes how it is scored."""

from typing import Literal

import numpy as np

from raywx.data.plausibility import quantities
from raywx.data.reader import MemberReader, names
from raywx.data.reader.files import Variable
from raywx.data.reader.units import conversion

Kind = Literal["vorticity", "pressure", "speed", "rain", "other"]
_GUSTS = ("wsgsmax", "i10fg", "fg10")


def kind_of(name: str, reference: MemberReader) -> Kind:
    """The kind of an output variable, which the reference holds unless it is a derived wind."""
    attributes = reference.variable_attrs.get(name, {})
    described = Variable(name, (), (), (), np.dtype("float32"), attributes)
    if names.is_speed(described) or name.lower() in _GUSTS:
        return "speed"
    labels = name, described.text("standard_name")
    if any(names.same_quantity(label, "vorticity", False) for label in labels):
        return "vorticity"
    if name not in reference.units:
        return "other"
    quantity = quantities.identify(reference, name)
    if quantity.intermittent:
        return "rain"
    return "pressure" if quantity.name == quantities.PRESSURE.name else "other"


def millimetres(units: str, step: int) -> float:
    """The rain that falls in a time step of `step` seconds, for a rate or an amount of 1."""
    if rate := conversion(units, "mm s-1"):
        return rate[0] * step
    amount = conversion(units, "mm")
    assert amount, "`kind_of` takes a variable for rain only if its units are those of rain"
    return amount[0]
