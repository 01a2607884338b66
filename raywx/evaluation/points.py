"""The grid points at which the report shows single time series."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from raywx.errors import ConfigError
from raywx.evaluation.grid import spacing

CITIES = {
    "Paris": (48.86, 2.35),
    "London": (51.51, -0.13),
    "Amsterdam": (52.37, 4.90),
    "Berlin": (52.52, 13.40),
    "Copenhagen": (55.68, 12.57),
    "Dublin": (53.35, -6.26),
    "Lisbon": (38.72, -9.14),
    "Madrid": (40.42, -3.70),
    "Rome": (41.90, 12.50),
}


@dataclass(frozen=True)
class Point:
    """A name, and the indices of its nearest grid point."""

    name: str
    row: int
    column: int


def position_label(lat: float, lon: float) -> str:
    """A position such as `47.5°N 5°W`."""
    east = (lon + 180) % 360 - 180
    return f"{abs(lat):.5g}°{'S' if lat < 0 else 'N'} {abs(east):.5g}°{'W' if east < 0 else 'E'}"


def _nearest(name: str, at: tuple[float, float], lat: np.ndarray, lon: np.ndarray) -> Point | None:
    """The nearest grid point, or None if it is more than one grid spacing away.

    A region's edge can lie nearly that far outside its last row or column.
    """
    north, east = np.abs(lat - at[0]), np.abs((lon - at[1] + 180) % 360 - 180)
    tolerance = min(spacing(lat), spacing(lon), 45)
    if not (abs(at[0]) <= 90 and north.min() < tolerance and east.min() < tolerance):
        return None
    return Point(name, int(north.argmin()), int(east.argmin()))


def check_points(
    points: Mapping[str, tuple[float, float]], lat: np.ndarray, lon: np.ndarray
) -> None:
    """Raise a ConfigError if one of the user's points is outside the output grid."""
    for name, at in points.items():
        if _nearest(name, at, np.asarray(lat), np.asarray(lon)) is None:
            raise ConfigError(
                f"evaluate.points: {name!r} at [{at[0]:g}, {at[1]:g}] is outside the output grid "
                f"(lat {lat[0]:g} to {lat[-1]:g}, lon {lon[0]:g} to {lon[-1]:g}); "
                "give it as [lat, lon] inside the region, or widen `region`"
            )


def choose_points(
    points: Mapping[str, tuple[float, float]],
    lat: np.ndarray,
    lon: np.ndarray,
    known: np.ndarray | None = None,
) -> list[Point]:
    """The user's points; else the cities inside the grid; else evenly spread grid points.

    A point that is not `known` (lat, lon) moves to the nearest one that is. A city does so only if
    that is a neighbor, and is otherwise left out.
    """
    check_points(points, lat, lon)

    def with_data(point: Point) -> Point:
        if known is None or known[point.row, point.column] or not known.any():
            return point
        rows, columns = np.nonzero(known)
        east = ((lon[columns] - lon[point.column] + 180) % 360 - 180) * np.cos(
            np.radians(lat[rows])
        )
        nearest = np.hypot(lat[rows] - lat[point.row], east).argmin()
        return Point(point.name, int(rows[nearest]), int(columns[nearest]))

    if points:
        return [
            with_data(point)
            for name, at in points.items()
            if (point := _nearest(name, at, lat, lon))
        ]
    cities: dict[tuple[int, int], Point] = {}
    for name, at in CITIES.items():
        inside = lat[0] <= at[0] <= lat[-1] and (at[1] - lon[0]) % 360 <= _width(lon)
        # On a coarse grid two cities share a point, which is worth showing once.
        if inside and (point := _nearest(name, at, lat, lon)):
            moved = with_data(point)
            if max(abs(moved.row - point.row), abs(moved.column - point.column)) <= 1:
                cities.setdefault((moved.row, moved.column), moved)
    rows, columns = (sorted({len(axis) * i // 6 for i in (1, 3, 5)}) for axis in (lat, lon))
    spread = [with_data(Point("", row, column)) for row in reversed(rows) for column in columns]
    return list(cities.values()) or [
        Point(position_label(lat[point.row], lon[point.column]), point.row, point.column)
        for point in dict.fromkeys(spread)
    ]


def point_selector(points: list[Point]) -> Callable[[np.ndarray], np.ndarray]:
    """Maps (time, variable, lat, lon) to (time, variable, 1, point)."""
    rows, columns = [point.row for point in points], [point.column for point in points]
    return lambda values: values[:, :, rows, columns][:, :, None]


def _width(lon: np.ndarray) -> float:
    span = float(lon[-1] - lon[0])
    return 360 if len(lon) > 1 and span + 1.01 * spacing(lon) > 360 else span
