"""Regional analysis, against global transforms and against the fields that went in."""

import numpy as np
import pytest

from raywx.sphere import harmonics
from raywx.sphere.box_analysis import BoxAnalysis
from raywx.sphere.cells import Cells, unit_vectors
from raywx.sphere.domain import FADE, Domain, working_grid
from raywx.sphere.frame import window
from raywx.sphere.regions import Layout, Patch, Region, ring_spacing
from raywx.sphere.resampling import filled, interpolation
from raywx.sphere.rings import RingFilter, Synthesis
from raywx.sphere.sites import Sites
from raywx.testing.boxes import random_field


def analysis(box, coarse, fine):
    grid = working_grid(box, coarse, fine)
    mask = box.widened(grid.spacing).holds(*grid.positions)
    masks = dict.fromkeys(("x", "vorticity", "divergence"), mask)
    domain = Domain(grid, masks, grid.spacing, FADE * ring_spacing(coarse), True)
    layout = Layout(coarse, fine, box, domain)
    return BoxAnalysis(domain, layout), domain, layout


def points(box):
    lat = np.linspace(box.south, box.north, 9)
    return Cells(lat, np.linspace(box.west, box.west + box.width, 11))


@pytest.mark.parametrize(
    ("box", "coarse", "fine"),
    [
        (Region(36, 44, -10, 14), 7, 8),
        (Region(-10, 10, 170, 30), 4, 6),
        (Region(65, 90), 4, 5),
        (Region(43, 44, 5, 1), 9, 11),
    ],
)
def test_synthesis_gives_a_box_back_up_to_its_edge(box, coarse, fine):
    one, domain, layout = analysis(box, coarse, fine)
    grid, size = points(box), 3 * ring_spacing(fine)
    values = 280 + random_field(*domain.nodes, 20, size, 0).T
    found = Synthesis(layout, grid.lat, grid.lon)(one.scalar("x", values)[:, None].astype("f4"))
    wanted = 280 + random_field(*grid.positions, 20, size, 0).reshape(20, -1).T
    assert np.std(found[:, 0] - wanted) < 0.03
    assert len(layout) < 4000


def test_a_box_of_winds_keeps_even_a_uniform_flow_and_gives_its_vorticity():
    box = Region(35, 60, -15, 35)
    one, domain, layout = analysis(box, 5, 7)
    phi, grid = np.radians(domain.nodes[0])[:, None], points(box)
    found = one.winds("x", 20 * np.cos(phi), 5 / np.cos(phi))
    both = np.stack([found["vorticity"], found["divergence"]], 1).astype("f4")
    vorticity, divergence, u, v = Synthesis(layout, grid.lat, grid.lon, (0, 1))(both)[..., 0].T
    phi = np.radians(grid.positions[0])
    np.testing.assert_allclose(u, 20 * np.cos(phi).ravel(), atol=0.3)
    np.testing.assert_allclose(v, 5 / np.cos(phi).ravel(), atol=0.3)
    inner, scale = (slice(1, -1),) * 2, 40 / harmonics.EARTH_RADIUS
    np.testing.assert_allclose(
        vorticity.reshape(phi.shape)[inner] / scale, np.sin(phi)[inner], atol=0.08
    )
    assert np.abs(divergence.reshape(phi.shape)[inner]).max() < 0.08 * scale


@pytest.mark.parametrize("derivative", [None, "south", "east"])
def test_a_regional_filter_is_the_global_one(derivative):
    box, rng = Region(50, 54, 178, 5), np.random.default_rng(0)
    patch, grid = Patch.around(box, 8), points(box)
    values = rng.normal(size=(len(patch), 3)).astype("f4")
    exact, local = (
        RingFilter(p, window(8), grid.lat, grid.lon, derivative)(values)
        for p in (patch, Patch(8, patch.rings, patch.columns, regional=True))
    )
    assert np.std(local - exact) < 0.003 * exact.std()


def test_a_curvilinear_output_has_the_values_of_its_points():
    box = Region(40, 46, 0, 8)
    layout = Layout(5, 7, box)
    rows, columns = np.indices((4, 5))
    cells = Cells(41 + rows + 0.3 * columns, 2 + columns - 0.4 * rows)
    values = np.random.default_rng(1).normal(size=(len(layout), 1, 2)).astype("f4")
    found = Sites(cells).synthesis(layout, None)(values)
    exact = Synthesis(layout, cells.lat.ravel(), cells.lon.ravel())(values)[:: cells.lat.size + 1]
    assert np.std(found - exact) < 0.02 * exact.std()


def test_locating_inverts_a_curvilinear_grid():
    def position(row, column):
        return 60 + 0.2 * row + 0.05 * column, 179 + 0.4 * column - 0.1 * row

    cells, wanted = Cells(*position(*np.indices((6, 7)))), np.array([[0.3, 4.6, -1], [5.2, 1.5, 2]])
    np.testing.assert_allclose(cells.locate(*position(*wanted)), wanted, atol=0.02)
    assert cells.nearest(np.array([-60.5]), np.array([0.0]))[1] > 5


def test_interpolation_averages_what_the_points_cannot_resolve():
    cells = Cells(np.arange(0, 20, 0.25), np.arange(0, 20, 0.25))
    smooth = unit_vectors(*cells.positions)[..., 1] * 50
    rough = (-1.0) ** np.indices(cells.shape).sum(0)
    lat = lon = np.arange(6.0, 14)
    found = interpolation(cells, lat, lon, (1, 1)) @ (smooth + rough).ravel()
    np.testing.assert_allclose(found, unit_vectors(lat, lon)[:, 1] * 50, atol=0.03)


def test_filling_makes_no_cliff_and_no_new_extreme():
    rows, columns = np.indices((30, 41))
    values, known = np.sin(rows / 5)[..., None] + 9, (columns < 12 + rows // 3)[..., None]
    found = filled(np.where(known, values, np.nan), known)
    np.testing.assert_array_equal(found[known], values[known])
    assert values.min() <= found.min() <= found.max() <= values.max()
    assert max(np.abs(np.diff(found, axis=axis)).max() for axis in (0, 1)) < 0.35
