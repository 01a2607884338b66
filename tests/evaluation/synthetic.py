"""Small made-up weather, and evaluation inputs built from it, for the evaluation tests."""

import numpy as np
from scipy import ndimage, signal

from raywx.data.times import DAY, TimeAxis, day_number
from raywx.evaluation.data import (
    EvaluationData,
    Fields,
    StageFields,
    Step2Alone,
    TrainingCurve,
    WaveletLevel,
)

LAT, LON = np.arange(45, 55.1, 2.5), np.arange(-5, 7.6, 2.5)
SHAPE = (2, len(LAT), len(LON))
STEP = 6 * 3600
KINDS = {"vorticity": "vorticity", "wind_speed": "speed", "pr": "rain"}


def axis(steps, start=(2001, 1, 1), calendar="standard", step=STEP):
    return TimeAxis(day_number(*start, calendar) * DAY + step * np.arange(steps), calendar, step)


def chained(*axes):
    return TimeAxis(np.concatenate([a.seconds for a in axes]), axes[0].calendar, axes[0].step)


def weather(times, seed, shape=SHAPE, memory=0.7, smooth=1.0):
    """Red in time, smooth in space, drifting east, with a standard deviation of order 1."""
    noise = np.random.default_rng(seed).standard_normal((len(times) + 1, *shape))
    noise = ndimage.gaussian_filter(noise, (0, 0, smooth, smooth), mode="wrap")
    noise = noise[1:] + np.roll(noise[:-1], 1, axis=3)
    values = signal.lfilter([1], [1, -memory], noise, axis=0)
    # Dividing by the sample's own deviation would tie distant times together.
    return Fields((values * 2.3 * smooth * np.sqrt(1 - memory)).astype(np.float32), times)


def changed(fields, change):
    return Fields(change(fields.values).astype(np.float32), fields.times)


def evaluation_data(
    gcm_train=None,
    gcm_test=None,
    reference_train=None,
    reference_test=None,
    lat=LAT,
    lon=LON,
    variables=("vorticity", "divergence"),
    modelled=2,
    scale=1e-5,
):
    """A GCM that is too weak and shifted, and a raywx that fixes both and adds the fine scales."""
    shape = (len(variables), len(lat), len(lon))
    gcm_train = gcm_train or [axis(1460)]
    gcm_test = gcm_test or [axis(1460, (2003, 1, 1))]
    reference_train = reference_train or axis(1460)
    reference_test = reference_test or axis(1460, (2002, 1, 1))

    def coarse(times, seed):
        return changed(weather(times, seed, shape), lambda x: scale * x)

    def fine(times, seed):
        return 0.7 * scale * weather(times, seed, shape, memory=0.1, smooth=0.4).values

    def biased(fields):
        return changed(fields, lambda x: 0.6 * x + 0.5 * scale)

    def refined(fields, seed):
        return changed(fields, lambda x: x + fine(fields.times, seed))

    train = [biased(coarse(times, 10 + i)) for i, times in enumerate(gcm_train)]
    debiased = [coarse(times, 20 + i) for i, times in enumerate(gcm_test)]
    test = [biased(member) for member in debiased]
    references = coarse(reference_train, 1), coarse(reference_test, 2)
    full = [refined(member, 30 + i) for i, member in enumerate(debiased)]
    truth = refined(references[1], 4)
    mean = changed(truth, lambda x: (x + references[1].values) / 2)
    ensemble = [changed(mean, lambda x, i=i: x + fine(mean.times, i) / 2) for i in (5, 6, 7)]
    spread, snapshots = truth.values.std(0), (truth.values[0], full[0].values[0])
    return EvaluationData(
        title="synthetic",
        lat=np.asarray(lat, float),
        lon=np.asarray(lon, float),
        variables=list(variables),
        modelled=modelled,
        units=["s-1"] * modelled + ["m s-1"] * (len(variables) - modelled),
        kinds=[KINDS.get(name, "other") for name in variables],
        coarse_level=5,
        fine_level=6,
        debiased=StageFields(train, test, *references, debiased),
        full=StageFields(train, test, refined(references[0], 3), truth, full),
        step2_alone=Step2Alone(changed(mean, lambda x: 0.9 * x), mean, ensemble),
        levels=[WaveletLevel(level, spread, 0.9 * spread, *snapshots) for level in (5, 6)],
        curves=[TrainingCurve("Step 1", [(1, 1.0), (2, 0.5), (3, 0.4)], [(0, 0.9), (2, 0.7)], 2)],
        notes=["The data is synthetic."],
    )
