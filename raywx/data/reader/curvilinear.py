"""The cells of a rotated or projected grid, and the CF description that an output repeats."""

import numpy as np

from raywx.data.reader import names
from raywx.data.reader.files import Contents, Variable
from raywx.data.reader.packing import coordinate_values
from raywx.sphere.cells import Attributes, Cells

# These describe how a coordinate was stored, or name variables that are not copied.
_NOT_COPIED = ("bounds", "scale_factor", "add_offset", "missing_value", "coordinates")


def degrees_of(contents: Contents, coordinate: Variable) -> np.ndarray:
    """An angle's values in degrees, flattened."""
    factor = 180 / np.pi if coordinate.text("units").startswith("rad") else 1
    return coordinate_values(contents, coordinate) * factor


def grid_mapping(contents: Contents, variable: Variable) -> dict[str, Attributes]:
    """The attributes of a variable's grid mapping under its name, or nothing."""
    name = variable.text("grid_mapping").partition(":")[0]
    if name in contents.variables:
        return {name: _copied(contents.variables[name])}
    mappings = [v for v in contents.variables.values() if "grid_mapping_name" in v.attrs]
    return {v.name: _copied(v) for v in mappings if len(mappings) == 1}


def curvilinear_cells(contents: Contents, variable: Variable) -> Cells | None:
    """The cells that two-dimensional coordinates or a rotated pole give, if there are any."""
    lat, lon = (_two_dimensional(contents, variable, axis) for axis in ("lat", "lon"))
    mapping = grid_mapping(contents, variable)
    if lat and lon and set(lat.dims) == set(lon.dims):
        first, second = (dim for dim in variable.dims if dim in _long(lat))
        positions = [_on_dimensions(contents, one, first) for one in (lat, lon)]
    elif rotated := _rotated_axes(contents, variable, mapping):
        first, second = (axis.dims[0] for axis in rotated)
        pole = next(iter(mapping.values()))
        positions = _unrotated(
            degrees_of(contents, rotated[0]), degrees_of(contents, rotated[1]), pole
        )
    else:
        return None
    sizes = dict(zip(variable.dims, variable.shape, strict=True))
    if any(array.shape != (sizes[first], sizes[second]) for array in positions):
        raise ValueError(f"the coordinates of {variable.name} have another shape than its fields")
    axes = {
        dim: (coordinate_values(contents, axis), _copied(axis))
        for dim in (first, second)
        if (axis := contents.variables.get(dim)) and axis.shape == (sizes[dim],)
        if axis.dtype.kind in "fiu"
    }
    return Cells(positions[0], positions[1], (first, second), axes, mapping)


def _copied(variable: Variable) -> Attributes:
    return {
        key: value
        for key, value in variable.attrs.items()
        if key not in _NOT_COPIED and not key.startswith("_")
        if isinstance(value, str | int | float | list)
    }


def _long(variable: Variable) -> dict[str, int]:
    return {dim: n for dim, n in zip(variable.dims, variable.shape, strict=True) if n > 1}


def _two_dimensional(contents: Contents, variable: Variable, axis: str) -> Variable | None:
    found = [
        other
        for other in contents.variables.values()
        if names.axis_of(other) == axis and len(_long(other)) == 2
        if set(other.dims) <= set(variable.dims)
    ]
    listed = variable.text("coordinates").split()
    return min(found, key=lambda other: other.name not in listed, default=None)


def _on_dimensions(contents: Contents, coordinate: Variable, first: str) -> np.ndarray:
    sizes = _long(coordinate)
    values = degrees_of(contents, coordinate).reshape(*sizes.values())
    return np.ascontiguousarray(values if next(iter(sizes)) == first else values.T)


def _rotated_axes(
    contents: Contents, variable: Variable, mapping: dict[str, Attributes]
) -> tuple[Variable, Variable] | None:
    needed = {"grid_north_pole_latitude", "grid_north_pole_longitude"}
    if not any(needed <= attributes.keys() for attributes in mapping.values()):
        return None
    axes = [contents.variables[dim] for dim in variable.dims if dim in contents.variables]
    lat, lon = (
        next((a for a in axes if a.text("standard_name") == label or a.name in usual), None)
        for label, *usual in (("grid_latitude", "rlat", "lat"), ("grid_longitude", "rlon", "lon"))
    )
    return (lat, lon) if lat and lon else None


def _unrotated(rlat: np.ndarray, rlon: np.ndarray, pole: Attributes) -> list[np.ndarray]:
    """True latitudes and longitudes (row, column), for CF's `rotated_latitude_longitude`."""
    tilt = np.radians(90 - float(pole["grid_north_pole_latitude"]))
    phi = np.radians(rlat)[:, None]
    lam = np.radians(rlon - float(pole.get("north_pole_grid_longitude", 0)))
    x, y, z = np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)
    x, z = np.cos(tilt) * x - np.sin(tilt) * z, np.sin(tilt) * x + np.cos(tilt) * z
    lon = np.degrees(np.arctan2(y, x)) + float(pole["grid_north_pole_longitude"])
    return [np.degrees(np.arcsin(z.clip(-1, 1))), lon % 360 - 180]
