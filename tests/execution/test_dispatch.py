"""The dispatcher against simulated workers, which start and die exactly when a test says."""

import itertools
import weakref
from collections import Counter, deque
from types import SimpleNamespace

import pytest

from raywx.config.schema import Resources
from raywx.errors import ClusterError, InputError
from raywx.execution import dispatch
from raywx.execution.dispatch import Dispatcher, NoWorkers, WorkerLost


class Simulated:
    """Calls resolve in the order they were made. Each wait that finds none takes one second."""

    def __init__(self, count, function=lambda item: -item):
        self.count, self.function, self.now = count, function, 0
        self.calls, self.dead, self.without_node = deque(), set(), set()
        self.submitted, self.stopped = Counter(), []
        self._numbers = itertools.count()

    def start(self, worker):
        return self.submit(worker, None)

    def is_up(self, worker):
        return False

    def submit(self, worker, item):
        self.submitted[item if isinstance(item, int) else None] += 1
        self.calls.append((next(self._numbers), worker, item))
        return self.calls[-1]

    def stop(self, worker, reference):
        self.stopped.append(worker)
        self.dead.discard(worker)

    def wait(self, references):
        call = next((call for call in self.calls if call[1] not in self.without_node), None)
        if call is None:
            self.now += 1
        else:
            self.calls.remove(call)
        return call

    def result(self, worker, reference):
        if worker in self.dead:
            raise WorkerLost("killed")
        return None if reference[2] is None else self.function(reference[2])

    def have_nodes(self):
        return len(self.without_node) < self.count


@pytest.fixture
def run(monkeypatch):
    def run(workers, items, **limits):
        monkeypatch.setattr(dispatch, "time", SimpleNamespace(monotonic=lambda: workers.now))
        return Dispatcher(workers, Resources(**limits), "1 CPU").run(items)

    return run


def test_an_endless_stream_is_drawn_lazily_and_finished_items_are_forgotten(run):
    class Item:
        pass

    alive, results = weakref.WeakSet(), 0

    def items():
        while True:
            alive.add(item := Item())
            yield item

    for _ in itertools.islice(run(Simulated(4, id), items()), 200):
        results += 1
        assert len(alive) <= 4 + 3  # the running ones, the next one and the last two results
    assert results == 200


def test_only_the_dead_worker_is_replaced_and_only_its_item_is_repeated(run):
    workers = Simulated(3)
    stream = run(workers, range(20))
    results = [next(stream)]
    workers.dead.add(1)
    (its_item,) = [item for _, worker, item in workers.calls if worker == 1]
    assert sorted([*results, *stream]) == [(item, -item) for item in range(20)]
    assert workers.stopped == [1]
    assert [item for item in range(20) if workers.submitted[item] != 1] == [its_item]


def test_work_begins_with_one_worker_and_a_late_one_joins(run):
    workers = Simulated(3)
    workers.without_node = {1, 2}
    stream = run(workers, range(12))
    assert [item for item, _ in itertools.islice(stream, 4)] == [0, 1, 2, 3]
    workers.without_node = {2}
    next(stream)
    assert {worker for _, worker, item in workers.calls if item is not None} == {0, 1}
    assert len(list(stream)) == 7


@pytest.mark.parametrize("items", [2, 1000], ids=["mostly idle", "all busy"])
def test_hundreds_of_deaths_at_once_count_as_one_loss_each(run, items, caplog):
    workers = Simulated(300)
    stream = run(workers, range(items), max_failures=1)
    results = [next(stream)]
    workers.dead = set(range(300))
    assert sorted(item for item, _ in [*results, *stream]) == list(range(items))
    assert max(workers.submitted[item] for item in range(items)) == 2
    assert len(caplog.records) <= 1


def test_an_item_that_kills_its_workers_ends_the_job_although_others_finish(run):
    def fatal_at_5(item):
        if item == 5:
            raise WorkerLost("out of memory")

    workers = Simulated(2, fatal_at_5)
    with pytest.raises(ClusterError, match="lost 3 times in a row on the same piece of work"):
        list(run(workers, range(1000), max_failures=2))
    assert workers.submitted[5] == 3


def test_workers_that_always_die_while_starting_end_the_job(run):
    workers = Simulated(2)
    workers.dead, workers.stop = {0, 1}, lambda *_: None
    with pytest.raises(ClusterError, match="lost 3 times in a row while starting"):
        list(run(workers, range(3), max_failures=2))


@pytest.mark.parametrize("results_before", [0, 2])
def test_the_wait_for_a_node_ends_at_its_limit(run, results_before):
    workers = Simulated(2)
    stream = run(workers, range(9), wait_seconds=30)
    assert len(list(itertools.islice(stream, results_before))) == results_before
    workers.without_node = {0, 1}
    with pytest.raises(NoWorkers):
        next(stream)
    assert 30 < workers.now < 33


def test_a_slow_item_is_not_a_wait_for_resources(run):
    class Slow(Simulated):
        def wait(self, references):
            if self.submitted[7] and self.now < 100:
                self.now += 1
                return None
            return super().wait(references)

    assert list(run(Slow(1), [7], wait_seconds=5)) == [(7, -7)]


def test_an_error_or_an_early_close_stops_the_items_in_progress(run):
    def refuse(item):
        raise InputError("a.nc: is corrupt")

    failing, closed = Simulated(3, refuse), Simulated(3)
    with pytest.raises(InputError):
        list(run(failing, range(9)))
    assert failing.stopped == [1, 2]
    stream = run(closed, range(9))
    next(stream)
    stream.close()
    assert sorted(closed.stopped) == [0, 1, 2]
