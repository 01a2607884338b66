"""A training that is killed between any two writes resumes to the same result."""

import numpy as np
import pytest

from raywx.config.schema import Resources
from raywx.config.training import Step1
from raywx.sphere.regions import Layout
from raywx.store.history import Checkpoints, History, read_pieces
from raywx.store.storage import Location
from raywx.testing import tasks
from raywx.training import schedule
from raywx.training.coordinator import Coordinator, train
from tests.tiny import PoolHere

SETTINGS = Step1(steps=3, validate_every=1, hidden=2, share_weights=False, seasonal=False)
TASK = tasks.debiasing(Layout(1, 1), SETTINGS, 1, 128, 300)
EVERY_STEP = Resources(checkpoint_seconds=0)


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def keep_the_last_weights(monkeypatch):
    monkeypatch.setattr(schedule, "LEAST_GAIN", -1)


def train_until_change(folder, count):
    """Train on two shards, and die just before write or removal number `count`, if it comes."""
    changes = iter(range(count))

    def mortal(change):
        def method(*arguments, **options):
            if next(changes, None) is None:
                raise Killed
            return change(*arguments, **options)

        return method

    with pytest.MonkeyPatch.context() as patch:
        for name in ("write", "remove"):
            patch.setattr(Location, name, mortal(getattr(Location, name)))
        try:
            train(TASK, PoolHere(2), EVERY_STEP, folder)
        except Killed:
            return True
    return False


def train_until_update(folder, last):
    update = Coordinator.update

    def mortal(self, step):
        if step == last:
            raise Killed
        update(self, step)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Coordinator, "update", mortal)
        train(TASK, PoolHere(), EVERY_STEP, folder)


def weights(folder):
    return read_pieces(folder / "networks", History.from_folder(folder).pieces, slice(0, 6))


@pytest.mark.slow
def test_a_kill_before_any_write_or_removal_changes_nothing(tmp_path):
    calm = Location.from_path(tmp_path / "calm")
    expected, count = train(TASK, PoolHere(), Resources(), calm), 0
    while train_until_change(folder := Location.from_path(tmp_path / str(count)), count):
        found = train(TASK, PoolHere(), Resources(), folder)
        assert (found.step, found.best_step, len(found.seconds)) == (3, 3, 4)
        np.testing.assert_allclose(found.losses, expected.losses, rtol=1e-5)
        np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-5)
        for name, values in weights(calm).items():
            np.testing.assert_allclose(weights(folder)[name], values, atol=1e-6)
        assert sorted(folder.names()) == ["networks", "training.json"]
        assert sorted((folder / "networks").names()) == [piece.file for piece in found.pieces]
        count += 1
    assert count > 15


def test_a_resume_takes_the_record_back_to_the_checkpoint(tmp_path):
    folder = Location.from_path(tmp_path)
    train_until_update(folder, 2)
    (Checkpoints(folder).complete()[0] / "checkpoint.json").remove()
    assert History.from_folder(folder).step == 2
    train_until_update(folder, 1)
    assert [step for step, _ in History.from_folder(folder).scores] == [0, 1]


def test_a_damaged_checkpoint_does_not_push_out_a_good_one(tmp_path):
    folder = Location.from_path(tmp_path)
    train_until_update(folder, 2)
    damaged, good = Checkpoints(folder).complete()
    (damaged / "shard-0000.safetensors").write(b"half")
    train_until_update(folder, 1)
    assert damaged not in Checkpoints(folder).complete()
    assert good in Checkpoints(folder).complete()
