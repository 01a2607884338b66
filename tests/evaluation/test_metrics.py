import numpy as np
import pytest
from scipy import signal

from raywx.evaluation.data import Fields
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import statistics
from raywx.evaluation.metrics.blocks import split_into_blocks
from raywx.evaluation.metrics.scorer import headline
from tests.evaluation.synthetic import LAT, LON, axis, chained, changed, weather


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def stretches(members):
    return [m.values[a:b].astype(float) for m in members for a, b in m.times.unbroken()]


def pearson(x, y):
    return ((x - x.mean(0)) * (y - y.mean(0))).mean(0) / (x.std(0) * y.std(0))


def plain_spectrum(members):
    parts = [part for part in stretches(members) if len(part) >= 32]
    spectra = [signal.welch(part, nperseg=32, axis=0)[1][1:] for part in parts]
    return np.log(np.average(spectra, axis=0, weights=[len(part) // 16 - 1 for part in parts]))


def plain_propagation(members, offset, lags, wraps=False):
    result = []
    for lag in lags:
        parts = [part for part in stretches(members) if len(part) > abs(lag)]
        early = np.concatenate([part[: len(part) - abs(lag)] for part in parts])
        late = np.concatenate([part[abs(lag) :] for part in parts])
        x, y = (early, late) if lag >= 0 else (late, early)
        east = pearson(x, np.roll(y, -offset, axis=3))
        result.append(east.ravel() if wraps else east[..., :-offset].ravel())
        result.append(pearson(x[:, :, :-offset], y[:, :, offset:]).ravel())
    return np.concatenate(result)


def test_scores_equal_a_plain_computation_with_gaps_members_and_calendars():
    broken = chained(axis(300), axis(3, (2001, 4, 1)), axis(700, (2001, 5, 1)))
    clean = [weather(broken, 1, memory=0.9), weather(axis(450, (7, 2, 3), "360_day"), 2)]
    members = [changed(member, lambda x: 1e-5 * (x + 0.1 * x**2)) for member in clean]
    reference = changed(weather(chained(axis(500), axis(600, (2001, 7, 1))), 3), lambda x: 2e-5 * x)
    own, truth = np.concatenate([m.values for m in members]), reference.values.astype(float)

    def quantile_error(levels):
        return rms((np.quantile(own, levels, 0) - np.quantile(truth, levels, 0)) / truth.std(0))

    own_quarter = np.concatenate([(m.times.month() - 1) // 3 for m in members])
    true_quarter = (reference.times.month() - 1) // 3
    means = [own[own_quarter == q].mean(0) - truth[true_quarter == q].mean(0) for q in range(4)]
    lags = (-4, -2, 0, 2, 4)
    assert headline(members, reference, clean, LAT, LON) == pytest.approx(
        {
            "bulk": quantile_error([0.1, 0.3, 0.5, 0.7, 0.9]),
            "tails": quantile_error([0.005, 0.01, 0.99, 0.995]),
            "seasons": rms(means / truth.std(0)),
            "spectrum": rms(plain_spectrum(members) - plain_spectrum([reference])),
            "propagation": rms(
                plain_propagation(members, 2, lags) - plain_propagation([reference], 2, lags)
            ),
            "kept": pearson(own.astype(float), np.concatenate([m.values for m in clean])).mean(),
        },
        rel=1e-4,
    )


def test_propagation_wraps_round_the_globe_and_takes_the_nearest_lags():
    lat, lon = np.arange(-90, 91, 45.0), np.arange(0, 360, 45.0)
    own, reference = (weather(axis(90, step=86400), seed, (1, 5, 8)) for seed in (1, 2))
    expected = [plain_propagation([side], 1, (-1, 0, 1), True) for side in (own, reference)]
    score = headline([own], reference, None, lat, lon)["propagation"]
    assert score == pytest.approx(rms(expected[0] - expected[1]), rel=1e-4)


def test_a_shift_and_a_gain_have_closed_forms():
    reference = weather(axis(400), 1)
    shifted = changed(reference, lambda x: x + 0.5 * x.std(0))
    assert headline([shifted], reference, [reference], LAT, LON) == pytest.approx(
        {"bulk": 0.5, "tails": 0.5, "seasons": 0.5, "spectrum": 0, "propagation": 0, "kept": 1},
        abs=1e-4,
    )
    doubled = headline([changed(reference, lambda x: 2 * x)], reference, None, LAT, LON)
    assert doubled["spectrum"] == pytest.approx(np.log(4), rel=1e-4)
    assert doubled["kept"] is None


def test_scores_that_the_data_cannot_give_are_none():
    winter, summer = (weather(axis(20, (2001, month, 1)), month, (1, 1, 1)) for month in (1, 7))
    scores = headline([winter], summer, None, LAT[:1], LON[:1])
    assert [name for name, value in scores.items() if value is not None] == ["bulk", "tails"]


def test_constant_series_stay_finite_and_nan_stays_loud():
    reference = weather(axis(100), 1)
    reference.values[:, 0, 0, 0] = 3
    flat = Fields(np.zeros_like(reference.values), reference.times)
    assert np.isfinite(list(headline([flat], reference, [reference], LAT, LON).values())).all()
    broken = weather(axis(100), 2)
    broken.values[5, 1, 2, 2] = np.nan
    assert np.isnan(list(headline([broken], reference, [reference], LAT, LON).values())).all()


def test_resampled_quantiles_follow_a_true_resort():
    fields = weather(axis(1460), 1)
    values, blocks = fields.values.reshape(1460, -1), split_into_blocks([fields.times])
    counts = np.random.default_rng(0).multinomial(len(blocks), [1 / len(blocks)] * len(blocks))
    resample = values[np.repeat(np.arange(1460), np.repeat(counts, blocks.sizes))]
    before = np.quantile(values, [0.1, 0.7], axis=0)
    exact = np.quantile(resample, [0.1, 0.7], axis=0) - before
    quick = statistics.quantiles(values, blocks, [0.1, 0.7])(counts[None] * 1.0)[0] - before
    assert rms(quick - exact) < 0.35 * rms(exact)


@pytest.mark.parametrize(("degrees", "stride"), [(2.5, 2), (1.25, 4), (0.25, 20)])
def test_thinning_keeps_neighbors_five_degrees_apart(degrees, stride):
    grid = OutputGrid(np.arange(-90, 90.01, degrees), np.arange(0, 360, degrees))
    assert grid.stride_for(4000) == stride
    assert grid.thinned(stride).wraps
    assert grid.thinned(stride).east_offset == 1
