"""Fields and coastlines in map coordinates: azimuthal around a pole, else equirectangular."""

from functools import cache
from importlib.resources import files

import numpy as np
from scipy import ndimage

from raywx.evaluation.grid import OutputGrid, spacing

_PIXELS = 280


@cache
def _coastlines() -> np.ndarray:
    """(point, 2) as longitude and latitude, with a row of NaN between lines.

    They are Natural Earth's public-domain 1:50m land outlines, simplified to 0.04 degrees.
    """
    with files(__package__).joinpath("coastlines.npz").open("rb") as file, np.load(file) as stored:
        return np.insert(stored["centidegrees"] / 100, np.cumsum(stored["lengths"]), np.nan, axis=0)


class Projection:
    """`aspect` is height over width. `coast` is (point, 2) in the unit square, broken by NaN."""

    def __init__(self, grid: OutputGrid) -> None:
        self._grid = grid
        lat, lon = grid.lat, grid.lon
        step = min(spacing(lat), spacing(lon), 45)
        reaches_pole = max(lat[-1], -lat[0]) > 90 - 1.01 * step
        self.polar = bool(grid.wraps and reaches_pole and 0 < lat[-1] - lat[0] <= 90)
        coast_lon, coast_lat = _coastlines().T
        if self.polar:
            sign = 1 if lat[-1] > -lat[0] else -1
            radius = 90 - min(sign * lat)
            corner, size, self.aspect = (-radius, -radius), (2 * radius, 2 * radius), 1.0
            x, y = np.meshgrid(*[np.linspace(-radius, radius, _PIXELS)] * 2)
            pixel_lat = sign * (90 - np.hypot(x, y))
            pixel_lon = lon[0] + (np.degrees(np.arctan2(x, -sign * y)) - lon[0]) % 360
            self._outside = np.hypot(x, y) > radius
            far, angle = 90 - sign * coast_lat, np.radians(coast_lon)
            coast = np.c_[far * np.sin(angle), -sign * far * np.cos(angle)]
            coast[far > radius] = np.nan
        else:
            south, north = (lat[0], lat[-1]) if len(lat) > 1 else (lat[0] - 1, lat[0] + 1)
            west, east = (lon[0], lon[-1]) if len(lon) > 1 else (lon[0] - 1, lon[0] + 1)
            east = west + 360 if grid.wraps else east
            corner, size = (west, south), (east - west, north - south)
            squeeze = max(np.cos(np.radians((south + north) / 2)), 0.3)
            self.aspect = float(np.clip((north - south) / ((east - west) * squeeze), 0.2, 1.6))
            pixel_lon, pixel_lat = np.meshgrid(
                np.linspace(west, east, max(_PIXELS, len(lon))),
                np.linspace(south, north, max(int(_PIXELS * self.aspect), len(lat))),
            )
            self._outside = np.zeros(pixel_lat.shape, bool)
            # The cut goes opposite the map's middle, and lines that cross it are broken.
            cut = (west + east) / 2 - 180
            coast = np.c_[cut + (coast_lon - cut) % 360, coast_lat]
            coast[1:][np.abs(np.diff(coast[:, 0])) > 180] = np.nan
            near = (coast > [west - 3, south - 3]) & (coast < [east + 3, north + 3])
            coast[~near.all(1)] = np.nan
        drawn = np.isfinite(coast[:, 0])
        self.coast = (coast[drawn | np.roll(drawn, 1)] - corner) / size
        self._pixels = [(pixel_lat - lat[0]) / spacing(lat), (pixel_lon - lon[0]) / spacing(lon)]

    def image(self, field: np.ndarray) -> np.ndarray:
        """(lat, lon) interpolated to pixels, from the bottom row up; NaN outside the map.

        A point without a value is blank as far as the middle between it and its neighbors.
        """
        if self._grid.wraps:
            field = np.concatenate([field, field[:, :1]], axis=1)
        known = ~np.isnan(field)
        pixels = self._at_pixels(np.where(known, field, 0), 1)
        if not known.all():
            share = self._at_pixels(known.astype(float), 1)
            pixels = pixels / np.where(self._at_pixels(known, 0), share, np.nan)
        return np.where(self._outside, np.nan, pixels)

    def _at_pixels(self, field: np.ndarray, order: int) -> np.ndarray:
        return ndimage.map_coordinates(field, self._pixels, order=order, mode="nearest")
