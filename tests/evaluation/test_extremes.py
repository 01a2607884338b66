import numpy as np
import pytest
from scipy import special, stats

from raywx.evaluation.data import Fields
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import clustering, fine_scales, spatial_spectrum
from raywx.evaluation.metrics.table import Resampling
from tests.evaluation.synthetic import axis, chained

GLOBE = OutputGrid(np.arange(-90, 91, 5.0), np.arange(0, 360, 5.0))


def resampling_of(times):
    return Resampling.from_members([Fields(np.empty(0), times)], 50, np.random.default_rng(0))


def test_spells_end_at_gaps():
    extreme = np.zeros((40, 1, 1), bool)
    extreme[[3, 17, 18, 19, 20, 21]] = True
    found = clustering.spells(extreme, resampling_of(chained(axis(20), axis(20, (2001, 3, 1)))))
    assert found["value"] == pytest.approx(12)
    assert np.allclose(found["curve"], [[6, 1], [12, 2 / 3], [18, 1 / 3]])


def test_footprints_join_across_the_seam_and_add_up_to_the_sphere():
    extreme = np.zeros((1, 37, 72), bool)
    extreme[0, 18, [0, 71]] = True
    cell = 6371.2**2 * np.radians(5) * 2 * np.sin(np.radians(2.5))
    resampling = resampling_of(axis(1))
    assert clustering.footprints(extreme, GLOBE, resampling)["value"] == pytest.approx(2 * cell)
    everywhere = clustering.footprints(np.ones_like(extreme), GLOBE, resampling)
    assert everywhere["value"] == pytest.approx(4 * np.pi * 6371.2**2)


def test_joint_tails_of_independent_and_of_opposite_fields():
    noise = np.random.default_rng(0).standard_normal((2000, 1, 4, 4))
    grid = OutputGrid(np.arange(4) * 5.0, np.arange(4) * 5.0)
    found = clustering.describe(
        np.hstack([noise, -noise]), ["a", "b"], grid, resampling_of(axis(2000))
    )
    assert found["variables"]["a"]["joint_tails"]["value"] == pytest.approx(0.05, abs=0.012)
    chances = {(p["variable"], p["other"], p["tail"]): p["value"] for p in found["pairs"]}
    assert chances == {("a", "b", "high"): 0, ("a", "b", "low"): 1}


def test_crps_of_a_small_normal_ensemble_is_unbiased():
    ensemble = np.random.default_rng(0).standard_normal((3, 200_000))
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert fine_scales.crps(ensemble, np.array(0.7)).mean() == pytest.approx(exact, rel=0.01)
    assert fine_scales.crps(np.array([[2.0]]), np.array([0.5])) == 1.5


def harmonic(grid, degree, order):
    """Two opposite times of one real harmonic, with a variance of 1 over the sphere."""
    field = special.sph_harm_y(
        degree, order, np.radians(90 - grid.lat)[:, None], np.radians(grid.lon)
    )
    return np.sqrt(8 * np.pi) * np.stack([field.real, -field.real])


def test_the_global_spectrum_is_exact():
    power = spatial_spectrum.variance_by_degree(harmonic(GLOBE, 20, 7), GLOBE, 31)
    assert power == pytest.approx(np.eye(32)[20], abs=1e-10)


def test_a_regions_spectrum_peaks_at_the_degree_and_keeps_the_variance():
    grid = OutputGrid(np.arange(20, 61, 2.0), np.arange(-30, 31, 2.0))
    field = harmonic(grid, 40, 12)
    power = spatial_spectrum.variance_by_degree(field, grid, 63)
    assert abs(power.argmax() - 40) <= 1
    assert power.sum() == pytest.approx(field.var(), rel=0.15)
