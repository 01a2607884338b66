import numpy as np
import pytest
import scipy.signal
import scipy.stats

from raywx.data.times import TimeAxis
from raywx.models.calibration import Calibration, CalibrationEstimate
from raywx.models.climatology import trend
from raywx.models.debias.linear import LinearCorrection, Series
from raywx.models.debias.shrinkage import CorrectionEstimate
from raywx.models.windows import Windows

STEP = 21_600


def axis(numbers):
    return TimeAxis(np.asarray(numbers) * STEP, "noleap", STEP)


def red(memory, steps, seed, count=8):
    white = np.random.default_rng(seed).standard_normal((count, 1, steps))
    return scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)


def series(values, times=None):
    times = times or axis(np.arange(values.shape[-1]))
    return Series(values.astype(np.float32), times, *[np.ones(len(times), bool)] * 2)


def corrected(correction, member, half_width=0):
    z, slow = correction.standardise(member.values, member.times, half_width)
    return correction.restore(z, member.times) + slow


def test_the_correction_gives_the_references_cycles_and_spectrum():
    times = axis(np.arange(14_600))
    year, day = np.cos(2 * np.pi * times.year_phase()), np.sin(2 * np.pi * times.day_phase())
    mean, scale = 280 + 3 * year + day, 2 * np.exp(0.3 * year)
    reference = series(mean + scale * red(0.6, 14_600, 0))
    correction = LinearCorrection.fit([series(270 - year + red(0.9, 14_600, 1))], reference, 1, 0)
    z = (corrected(correction, series(270 - year + red(0.9, 14_600, 2))) - mean) / scale
    for part in (year > 0.5, year < -0.5, day > 0.5):
        assert abs(z[..., part].mean()) < 0.06
        assert abs(z[..., part].std() - 1) < 0.04
    frequency, power = scipy.signal.welch(z, nperseg=256, return_onesided=False)
    theory = (1 - 0.6**2) / np.abs(1 - 0.6 * np.exp(2j * np.pi * frequency)) ** 2
    assert np.abs(np.log(power.mean((0, 1)) / theory))[4:128].max() < 0.25


def test_one_season_of_reference_does_not_swing_the_rest_of_the_year():
    gcm, winter = series(red(0.9, 2920, 1, 50)), np.arange(2920) % 1460 < 240
    correction = LinearCorrection.fit(
        [Series(gcm.values, gcm.times, winter, gcm.known)], series(red(0.9, 240, 0, 50)), 1, 0
    )
    assert np.sqrt(np.mean(correction.reference.mean_at(gcm.times) ** 2)) < 0.4


def test_a_shift_comes_through_whole_though_the_gain_is_three():
    correction = LinearCorrection.fit(
        [series(red(0.8, 2920, 1))], series(3 * red(0.8, 2920, 0)), 1, 360
    )
    gcm = red(0.8, 1460, 2)
    change = corrected(correction, series(gcm + 0.5), 360) - corrected(correction, series(gcm), 360)
    np.testing.assert_allclose(change, 0.5, atol=1e-3)


def test_the_trend_is_a_running_mean_over_the_times_that_exist():
    numbers = np.delete(np.arange(200), [50, 51, 120])
    values = red(0.5, len(numbers), 0, 2).astype(np.float32)
    expected = [values[..., np.abs(numbers - n) <= 20].mean(-1) for n in numbers]
    np.testing.assert_allclose(
        trend(values, axis(numbers), 20), np.moveaxis(expected, 0, -1), atol=1e-6
    )


def test_the_filter_never_reaches_across_a_gap():
    correction = LinearCorrection.fit([series(red(0.9, 1000, 1))], series(red(0.3, 1000, 0)), 0, 0)
    times, values = axis(np.delete(np.arange(101), 50)), red(0.9, 100, 2)
    changed = values + 9 * (np.arange(100) < 50)
    before, after = (corrected(correction, series(v, times))[..., 50:] for v in (values, changed))
    np.testing.assert_array_equal(before, after)


@pytest.mark.parametrize("seed", range(5))
def test_windows_tile_their_times_and_span_no_gap_or_member(seed):
    rng = np.random.default_rng(seed)
    axes = [axis(np.flatnonzero(rng.random(300) > 0.02)) for _ in range(3)]
    masks = [np.arange(len(times)) // 40 % 3 > 0 for times in axes]
    windows = Windows.cut(list(zip(axes, masks, strict=True)), 16, 5)
    labels = np.concatenate([1000 * (i + 1) + times.numbers for i, times in enumerate(axes)])
    np.testing.assert_array_equal(
        windows.unfold(windows.kept(labels)), labels[np.concatenate(masks)]
    )
    for window in windows.fold(labels).T:
        assert (np.diff(window[window > 0]) == 1).all()


def everywhere(values):
    return np.broadcast_to(values.mean(0), values.shape)


@pytest.mark.parametrize(("bias", "kept"), [(0, (-1e-6, 0.3)), (2, (0.97, 1))])
def test_shrinkage_drops_corrections_that_are_noise_and_keeps_real_ones(bias, kept):
    gcm, reference = (
        series(red(0.9, 1460, 1, 200)),
        series(np.exp(bias) * red(0.9, 1460, 0, 200) + 5 * bias),
    )
    correction = LinearCorrection.fit([gcm], reference, 1, 0)
    shrunk = CorrectionEstimate.from_fit(correction, [gcm], reference).shrunk(everywhere)
    for name in ("mean", "log_scale"):
        own, whole, applied = (
            getattr(c, name)[..., 0]
            for c in (correction.gcm, correction.reference, shrunk.reference)
        )
        assert (
            kept[0]
            <= np.sum((applied - own) * (whole - own)) / np.sum((whole - own) ** 2)
            <= kept[1] + 1e-6
        )


def test_calibration_leaves_a_field_that_is_already_right_alone():
    output, reference = (series(red(0.8, 1460, seed, 100)) for seed in (1, 0))
    calibration = Calibration.from_estimate(
        CalibrationEstimate.fit([output], reference, 1), everywhere
    )
    assert np.abs(calibration(output.values, output.times) - output.values).max() < 0.02


@pytest.fixture(scope="module")
def calibration():
    skewed = np.exp(0.4 * red(0, 20_000, 0))
    return Calibration.from_estimate(
        CalibrationEstimate.fit([series(red(0, 20_000, 1))], series(skewed), 0), everywhere
    )


def test_calibration_gives_the_references_tails(calibration):
    fresh, probabilities = series(red(0, 20_000, 2)), [0.005, 0.1, 0.5, 0.9, 0.995]
    found = np.quantile(calibration(fresh.values, fresh.times), probabilities)
    np.testing.assert_allclose(found, scipy.stats.lognorm(0.4).ppf(probabilities), rtol=0.04)


def test_calibration_rises_far_beyond_its_sample(calibration):
    sizes = np.linspace(-50, 50, 401)
    lone = series(np.tile(sizes, (8, 1, 1)), axis(np.arange(401) * 4))
    found = calibration(lone.values, lone.times)
    assert (np.diff(found) > 0).all()
    assert found.max() < 50
