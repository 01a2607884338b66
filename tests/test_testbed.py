import shutil
from itertools import islice

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from typer.testing import CliRunner

from benchmarks.testbed import baselines, fields, model, score
from benchmarks.testbed.__main__ import app
from raywx.errors import InputError


def perfect(name):
    return 0 if name.endswith(("rms", "shape")) else 1


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_model_evolves_distinct_members_and_conserves_circulation_and_mass():
    steps = np.array(list(islice(model.simulate(21, seed=0, spin_up=2), 3)))
    assert steps.shape == (3, model.MEMBERS, 2, 22 * 23 // 2)
    grids, lat, _ = fields.on_gaussian_grid(steps)
    assert 1e-6 < grids[:, :, 0].std() < 1e-4
    assert len(np.unique(grids[:, :, 0, 8, 0])) == 3 * model.MEMBERS
    weights = np.polynomial.legendre.leggauss(len(lat))[1]
    assert np.abs(grids.mean(-1) @ weights).max() < 1e-5 * grids.std()


def test_the_legendre_functions_equal_scipys():
    sin_lat = np.array([0.1, 0.6, 0.9])
    expected = special.assoc_legendre_p(7, 4, sin_lat, norm=True)[0]
    assert model.legendre(5, sin_lat)[4, :, 7] == pytest.approx(expected)


def test_solid_body_rotation_gives_the_same_westerlies_in_all_four_copies():
    harmonics = np.zeros((1, 2, 22 * 23 // 2), "c8")
    harmonics[0, 0, 1] = 2 * 10 / model.RADIUS * np.sqrt(4 * np.pi / 3)  # 10 m/s at the equator
    vorticity, speed = np.moveaxis(fields.hazards(fields.regional(harmonics)), 2, 0)
    lat = np.radians(fields.LAT)[:, None]
    assert speed.shape == (4, 1, len(fields.LAT), len(fields.LON))
    np.testing.assert_allclose(speed / np.cos(lat), 10, rtol=1e-5)
    np.testing.assert_allclose(vorticity / np.sin(lat), 20 / model.RADIUS, rtol=1e-5)


@pytest.mark.parametrize(("path", "years"), [(score.TRUTH, 320), (score.STORMY_TRUTH, 192)])
def test_the_truth_scores_perfectly_against_itself(path, years):
    truth = score.load_truth(path)
    found = score.scores(truth, truth)
    assert len(truth["maxima"]) == years
    assert len(found) == 15
    assert found == {name: perfect(name) for name in found}


@pytest.mark.slow
def test_the_command_finds_winds_that_are_a_tenth_too_strong(tmp_path):
    lat, lon = fields.LAT[:6], fields.LON[:8]
    years = np.random.default_rng(0).weibull(2, (2, model.STEPS_PER_YEAR, 2, 6, 8))
    threshold = np.full((6, 8), 2.0)
    truth = score.summarise(years, threshold, lat)
    np.savez(tmp_path / "truth.npz", lat=lat, lon=lon, threshold=threshold, **truth)
    dims = ("member", "time", "lat", "lon")
    variables = {"vorticity": (dims, years[:, :, 0]), "wind_speed": (dims, 1.1 * years[:, :, 1])}
    output = tmp_path / "out.zarr"
    xr.Dataset(variables, {"lat": lat, "lon": lon % 360}).to_zarr(output, consolidated=False)

    result = CliRunner().invoke(app, ["score", str(output), "--truth", str(tmp_path / "truth.npz")])
    found = {name: float(value) for name, value in map(str.split, result.stdout.splitlines()[1:])}
    assert (found["vorticity_100"], found["shape"]) == (1, 0)
    assert (found["wind_100"], found["wind_100_rms"]) == (1.1, round(np.log(1.1), 3))
    assert found["total_10"] > 1.1**3
    with pytest.raises(InputError, match="lacks some of the truth's grid points"):
        score.score_output(output, score.load_truth())


def test_a_missing_output_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.zarr: no Zarr store"):
        score.score_output(tmp_path / "absent.zarr", score.load_truth())


def test_quantile_mapping_undoes_a_linear_bias_within_the_training_range():
    reference = np.random.default_rng(0).standard_normal((2000, 2))
    run = np.linspace(-2, 2, 10).reshape(5, 2)
    mapped = baselines.quantile_mapping(0.5 * reference + 1, reference, 0.5 * run + 1)
    assert mapped == pytest.approx(run)


def test_the_gumbel_fit_finds_the_level_of_a_gumbel_sample():
    maxima = stats.gumbel_r.ppf((np.arange(5000) + 0.5) / 5000, 20, 3)
    expected = stats.gumbel_r.isf(0.01, 20, 3)
    assert baselines.gumbel_level(maxima, 100) == pytest.approx(expected, rel=1e-3)
