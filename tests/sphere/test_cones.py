import numpy as np
import pytest

from raywx.sphere import cones
from raywx.sphere.regions import Layout, Region, ring_spacing

REGIONS = [Region(), Region.between((35, 60), (-15, 20)), Region.between((-90, -70), (0, 360))]


def apart(layout, a, b):
    """Degrees between centers, by the haversine formula."""
    lat, lon = np.radians(layout.lat), np.radians(layout.lon)
    h = (
        np.sin((lat[a] - lat[b]) / 2) ** 2
        + np.cos(lat[a]) * np.cos(lat[b]) * np.sin((lon[a] - lon[b]) / 2) ** 2
    )
    return np.degrees(2 * np.arcsin(np.sqrt(h.clip(0, 1))))


@pytest.mark.parametrize("region", REGIONS)
def test_a_step_1_cone_is_the_center_its_neighbors_and_every_coarser_level(region):
    layout = Layout(5, 5, region)
    centers = layout.near(range(5, 6), 2)
    found = cones.debias_cones(layout, centers)
    assert (found[:, 0] == centers).all()
    assert (layout.level[found] == [5] * 9 + [4] * 4 + [3, 2, 1]).all()
    spacing = np.array([ring_spacing(j) for j in layout.level[found[0]]])
    assert (apart(layout, centers[:, None], found) < 2.1 * spacing).all()


@pytest.mark.parametrize("region", REGIONS)
def test_a_step_2_cone_reads_only_coarser_levels_and_surrounds_its_center(region):
    layout = Layout(4, 6, region)
    centers = layout.near(range(6, 7), 2)
    found = cones.downscale_cones(layout, 6)[centers - layout.span(6).start]
    assert set(layout.level[found].ravel()) == {1, 2, 3, 4, 5}
    distances = apart(layout, centers[:, None], found[:, :16]) / ring_spacing(5)
    assert distances.min(1).max() < 1.01
    assert distances.max() < 3.5


def test_neighbors_cross_longitude_0_and_the_pole():
    layout = Layout(4, 4)
    first = layout.span(4).start
    _, east, west, _, north = cones.debias_cones(layout, np.array([first + 8 * 31]))[0, :5] - first
    assert (east, west, north) == (8 * 31 + 1, 8 * 31 + 30, 7 * 31)
    assert cones.debias_cones(layout, np.array([first]))[0, 4] - first in (15, 16)


@pytest.mark.parametrize("region", REGIONS)
def test_partners_are_mutual(region):
    layout = Layout(5, 5, region)
    found = cones.partners(layout, layout.near(range(1, 6), 2))
    pairs = [(a, b) for a, row in enumerate(found) for b in row if b >= 0]
    assert sorted(pairs) == sorted((b, a) for a, b in set(pairs))
    assert np.bincount((found >= 0).sum(1)).argmax() == 5  # itself and four neighbors


def test_distance_to_a_region_equals_brute_force():
    region, layout = Region.between((35, 60), (-15, 20)), Layout(4, 4)
    lat, lon = (np.radians(axis).ravel() for axis in np.meshgrid(*region.grid(0.25)))
    phi, lam = np.radians(layout.lat)[:, None], np.radians(layout.lon)[:, None]
    cosine = np.sin(phi) * np.sin(lat) + np.cos(phi) * np.cos(lat) * np.cos(lam - lon)
    expected = np.degrees(np.arccos(cosine.max(1).clip(-1, 1)))
    found = region.distance(layout.lat, layout.lon)
    np.testing.assert_allclose(found, expected, atol=0.2)
