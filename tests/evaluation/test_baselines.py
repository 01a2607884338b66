import dataclasses

import numpy as np
import pytest
import xarray as xr

from raywx.evaluation import baselines, has_baselines
from raywx.evaluation.data import Fields, FieldSource, StageFields
from tests.evaluation.synthetic import axis, chained, changed, weather

pytestmark = [
    pytest.mark.slow,  # xsdba compiles its kernels on first use
    pytest.mark.skipif(not has_baselines(), reason="xsdba is not installed"),
]
SHAPE = (1, 2, 2)


def comparison(gcm_train, reference, test):
    return StageFields(gcm_train, test, reference, reference, test)


def test_annual_eqm_equals_xsdba_called_as_its_manual_shows():
    import xsdba

    gcm, reference, test = (weather(axis(1460), seed, SHAPE) for seed in range(3))
    hist, ref, sim = (
        xr.DataArray(f.values[:, 0, 1, 0], {"time": f.times.to_xarray()}, attrs={"units": "s-1"})
        for f in (gcm, reference, test)
    )
    expected = xsdba.EmpiricalQuantileMapping.train(ref, hist).adjust(sim, interp="linear")
    rows = baselines.quantile_mappings(comparison([gcm], reference, [test]), [test])
    assert rows["eqm_annual"][0].values[:, 0, 1, 0] == pytest.approx(expected.values, abs=1e-5)


def test_seasonal_biases_go_despite_gaps_lengths_calendars_and_missing_seasons():
    def biased(times, seed):
        offset = np.array([4, 0, -4, 9])[times.season()][:, None, None, None]
        return changed(weather(times, seed, SHAPE, memory=0), lambda x: 1e-5 * (x / 2 + offset))

    train = [biased(axis(1440, (1, 1, 1), "360_day"), 1), biased(axis(900, calendar="noleap"), 2)]
    seen = chained(axis(230), axis(360, (2001, 6, 1)))
    reference = changed(weather(seen, 3, SHAPE, memory=0), lambda x: 1e-5 * x)
    test = [biased(axis(1440, (5, 1, 1), "360_day"), 4), biased(axis(100), 5)]
    for member in (*train, *test, reference):
        member.values[:, 0, 0, 0] = 1
    before = test[0].values.copy()
    rows = baselines.quantile_mappings(comparison(train, reference, test), test)
    assert np.array_equal(test[0].values, before)
    for members in rows.values():
        assert [member.times for member in members] == [member.times for member in test]
        assert np.isfinite(members[0].values).all()
    for row in ("eqm_seasonal", "qdm"):
        for season in (0, 2):
            values = rows[row][0].values[test[0].times.season() == season, 0, 1]
            assert abs(values.mean()) < 0.3 * reference.values[:, 0, 1].std()
            assert values.std() == pytest.approx(reference.values[:, 0, 1].std(), rel=0.25)


def test_mbcn_fixes_a_correlation_with_unequal_lengths_and_repeats_with_its_seed():
    def pair(steps, seed, correlation):
        covariance = [[1, correlation], [correlation, 1]]
        values = np.random.default_rng(seed).multivariate_normal([0, 0], covariance, steps)
        return Fields(values.astype(np.float32).reshape(steps, 2, 1, 1), axis(steps))

    test = [pair(700, 3, 0)]
    training = comparison([pair(2000, 1, 0)], pair(1460, 2, 0.8), test)
    (first,) = baselines.mbcn(training, test, seed=0)
    assert np.corrcoef(first.values.reshape(700, 2).T)[0, 1] == pytest.approx(0.8, abs=0.07)
    assert np.corrcoef(first.values.ravel(), test[0].values.ravel())[0, 1] > 0.7
    # Nor may the reference's test data have any part in it.
    blind = dataclasses.replace(training, reference_test=None)
    assert np.array_equal(baselines.mbcn(blind, test, seed=0)[0].values, first.values)


def showers(seed, wet_share, scale, steps=2920):
    """Daily rain in kg m-2 s-1, with wet days that are exponential with a mean of `scale` mm."""
    rng, shape = np.random.default_rng(seed), (steps, *SHAPE)
    millimetres = (rng.random(shape) < wet_share) * rng.exponential(scale, shape)
    return Fields((millimetres / 86400).astype(np.float32), axis(steps, step=86400))


@pytest.mark.parametrize("gcm_wet_share", [0.97, 0.2], ids=["drizzle", "too dry"])
def test_rain_gets_its_wet_days_and_changes_by_a_factor(gcm_wet_share):
    gcm, test, reference = (
        showers(1, gcm_wet_share, 2),
        showers(2, gcm_wet_share, 2),
        showers(3, 0.4, 8),
    )
    training, rain = comparison([gcm], reference, [test]), {0: 1 / 86400}
    rows = baselines.quantile_mappings(training, [test], rain)
    for (member,) in rows.values():
        assert member.values.min() == 0
        assert (member.values >= 1 / 86400).mean() == pytest.approx(0.4 * np.exp(-1 / 8), abs=0.03)
        assert member.values.mean() == pytest.approx(reference.values.mean(), rel=0.2)
    (wetter,) = baselines.quantile_mappings(training, [changed(test, lambda x: 1.5 * x)], rain)[
        "qdm"
    ]
    high = [np.quantile(member.values, 0.95) for member in (wetter, rows["qdm"][0])]
    assert high[0] / high[1] == pytest.approx(1.5, rel=0.02)


def test_the_mapping_of_pieces_is_xsdbas_and_skips_points_without_data():
    gcm, reference, test = (weather(axis(1460), seed, (2, 2, 2)) for seed in range(3))
    reference.values[:, :, 0, 0] = reference.values[::3, :, 1, 1] = np.nan
    reference.values[reference.times.season() == 2, :, 1, 0] = np.nan
    training = comparison([gcm], changed(reference, lambda x: 2 * x + 1), [test])
    (expected,) = baselines.quantile_mappings(training, [test])["eqm_seasonal"]
    source = baselines.SeasonalMapping(training, [1], {}).applied_to(FieldSource.from_fields(test))
    found = np.concatenate([source.read(0, 500), source.read(500, 1460)])
    np.testing.assert_allclose(found[:, 1], expected.values[:, 1], atol=1e-4)
    np.testing.assert_array_equal(found[:, 0], test.values[:, 0])
    np.testing.assert_allclose(found[:, 1, 1].std(0), 2 * test.values[:, 1, 1].std(0), rtol=0.15)
