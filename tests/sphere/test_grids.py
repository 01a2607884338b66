import numpy as np
import pytest

from raywx.sphere.grids import Grid, RegionalGridError

GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
LON = np.arange(96) * 3.75
POLE_TO_POLE = np.linspace(90, -90, 37)


@pytest.mark.parametrize(
    ("lat", "kind", "band_limit"),
    [
        (GAUSSIAN, "gaussian", 48),
        (GAUSSIAN[::-1].round(1), "gaussian", 48),
        (90 - 180 * (np.arange(48) + 0.75) / 48.5, "gaussian", 48),
        (POLE_TO_POLE, "regular", 36),
        (POLE_TO_POLE[:-1], "regular", 36),
        (POLE_TO_POLE[1:-1], "regular", 35),
        (np.arange(-87.5, 90, 5), "regular", 36),
        (np.r_[-89, np.arange(-86, 87, 4), 89], "uneven", 45),
    ],
)
def test_latitudes_are_recognised(lat, kind, band_limit):
    grid = Grid.recognise(lat, LON)
    assert (grid.kind, grid.band_limit) == (kind, band_limit)


def test_few_longitudes_lower_the_band_limit():
    assert Grid.recognise(GAUSSIAN, LON[::2]).band_limit == 24


def test_rounding_is_undone():
    lon = np.arange(128) * 2.8125
    grid = Grid.recognise(GAUSSIAN.round(2), lon.round(2))
    np.testing.assert_allclose(90 - np.degrees(grid.colatitudes), GAUSSIAN, atol=1e-12)
    np.testing.assert_allclose(np.degrees(grid.longitudes), lon, atol=1e-12)


@pytest.mark.parametrize("lon", [np.r_[LON, 360], np.r_[LON - 180, 180], np.r_[-3.75, LON, 360]])
def test_a_repeated_seam_counts_once(lon):
    grid = Grid.recognise(GAUSSIAN, lon)
    assert len(grid.columns) == 96
    assert grid.even_longitudes


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (GAUSSIAN[:24], LON),
        (np.arange(-60, 61, 2.5), LON),
        (np.arange(-85, 86, 1), LON),
        (GAUSSIAN, LON[:-5]),
        (GAUSSIAN, np.r_[LON[:10], LON[-10:]]),
        (np.r_[GAUSSIAN[:15], GAUSSIAN[-15:]], LON),
        ([50.0], [0.0]),
    ],
)
def test_regional_grids_are_refused(lat, lon):
    with pytest.raises(RegionalGridError, match="global fields"):
        Grid.recognise(lat, lon)


@pytest.mark.parametrize(
    ("lat", "lon", "cause"),
    [
        (*np.meshgrid(GAUSSIAN, LON), "curvilinear"),
        (GAUSSIAN + 90, LON, "from -90 to 90"),
        (np.r_[GAUSSIAN, np.nan], LON, "missing values"),
        (np.r_[GAUSSIAN, GAUSSIAN[0]], LON, "occurs twice"),
    ],
)
def test_faulty_coordinates_are_refused(lat, lon, cause):
    with pytest.raises(ValueError, match=cause):
        Grid.recognise(lat, lon)
