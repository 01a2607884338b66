"""Training on fields: the gradient that shards exchange, and what the generator learns."""

import weakref

import numpy as np
import pytest
import torch

from raywx.config.schema import Resources
from raywx.config.training import Step1, Step2
from raywx.sphere.regions import Layout, Region
from raywx.testing import tasks
from raywx.training.coordinator import Coordinator
from raywx.training.field_loss import TileLoss
from raywx.training.schedule import kept_step, learning_rate
from tests.tiny import PoolHere

# It spans three bands of latitude, so that several shards have tiles.
LAYOUT = Layout(3, 4, Region.between((-20, 50), (-20, 30)))


def task_of(step, **settings):
    if step == 2:
        return tasks.generating(LAYOUT, Step2(channels=4, batch_steps=256, **settings), 700)
    settings = Step1(hidden=4, quantile_weight=0, spectrum_weight=0, batch_steps=256, **settings)
    return tasks.debiasing(Layout(3, 3, LAYOUT.region), settings, 1, 700, 700)


def loaded(task, shards):
    pool = PoolHere(shards)
    coordinator = Coordinator(task, pool, Resources())
    coordinator.load()
    return coordinator, [actor.inner for actor in pool.actors()]


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 2])
def test_training_is_the_same_to_the_last_bit_on_any_shards(step):
    """Many small steps would magnify any rounding that depended on the shards."""
    task, results = task_of(step), []
    for shards in (1, 2, 5):
        coordinator, actors = loaded(task, shards)
        for number in range(4):
            loss = coordinator.gradient(number)
            coordinator.update(number)
        results.append((loss, coordinator.validate(4), actors[-1].shard.state.weights))
    assert sum(bool(coordinator.partition.tiles_of(i)) for i in range(5)) > 2
    assert results[0][2]["head.weight"].abs().max() > 0
    for result in results[1:]:
        torch.testing.assert_close(result, results[0], rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 2])
def test_the_shards_gradient_is_the_slope_of_the_loss(step):
    task = task_of(step, share_weights=False)
    coordinator, actors = loaded(task, 3)
    coordinator.gradient(0)
    slopes = [actor._pending.gradient["head.bias"] for actor in actors]
    size = float(torch.cat(slopes).norm())

    def moved(distance):
        for actor, slope in zip(actors, slopes, strict=True):
            actor.shard.state.weights["head.bias"].copy_(distance * slope / size)
        return coordinator.gradient(0) * len(task.spec.centers)

    assert (moved(0.0005) - moved(-0.0005)) / 0.001 == pytest.approx(size, rel=0.03)


def test_validation_holds_one_tiles_outputs_at_a_time(monkeypatch):
    coordinator, _ = loaded(task_of(1), 1)
    sums, read, held = TileLoss.sums, [], []

    def counted(tile, outputs, batch):
        read.append(weakref.ref(outputs))
        held.append(sum(reference() is not None for reference in read))
        return sums(tile, outputs, batch)

    monkeypatch.setattr(TileLoss, "sums", counted)
    coordinator.validate(0)
    assert len(held) > 2
    assert max(held) == 1


def test_the_rate_warms_up_and_decays_to_nothing():
    rates = [learning_rate(Step1(learning_rate=1), step, 200) for step in range(200)]
    assert rates[:5] == [0.25, 0.5, 0.75, 1, 1]
    assert (rates[100], rates[150], rates[199]) == pytest.approx((1, 0.5, 0.01))
    assert learning_rate(Step1(learning_rate=1, schedule="constant"), 199, 200) == 1


@pytest.mark.parametrize(
    ("scores", "constant", "decay"),
    [
        ([9, 5, 3, 3.2], 2, 3),
        ([9, 5, 3, 3.4], 2, 2),
        ([9, 9.1, 8.999], 0, 0),
        ([9], 0, 0),
        ([9, 8.8, 9.1], 1, 1),
    ],
)
def test_which_weights_are_kept(scores, constant, decay):
    pairs = list(enumerate(scores))
    assert kept_step(Step1(schedule="constant"), pairs) == constant
    assert kept_step(Step1(), pairs) == decay


def test_an_epoch_meets_each_window_once_and_two_samples_never_share_their_noise():
    task = task_of(2, epochs=2)
    paired, count = task.sizes("train")[0], task.batches_in_an_epoch
    batches = [task.batch("train", step, torch.device("cpu")) for step in range(count)]
    seen = np.concatenate([batch.windows[:paired] for batch in batches])
    assert sorted(seen) == list(range(task.reference_windows["train"]))
    assert task.steps == 2 * count
    for batch in batches:
        assert (batch.windows[2 * paired :] >= task.reference_windows["train"]).all()
        assert ((batch.draws[:paired] - batch.draws[paired : 2 * paired]).abs() > 1).all()
