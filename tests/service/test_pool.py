"""The worker pool on a real cluster."""

import pytest

from tests.service import drivers
from tests.service.clusters import RAY_TEST

pytestmark = RAY_TEST


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        (drivers.stream_with_a_death, [[item, item**2] for item in range(5)]),
        (drivers.tasks_with_a_death, [item**2 for item in range(5)]),
    ],
    ids=["stream", "tasks"],
)
def test_a_death_repeats_one_item_while_the_others_go_on(cluster, tmp_path, program, expected):
    assert cluster.call(program, str(tmp_path)) == expected
    assert sorted(attempt.name[0] for attempt in tmp_path.glob("?-*")) == list("012234")


def test_a_task_declares_its_memory(cluster):
    assert cluster.call(drivers.resources_of_a_task)["memory"] > 2**28


def test_resources_that_never_come_are_named(cluster):
    too_few, none = cluster.call(drivers.errors_of_waiting)
    assert "(resources.wait_seconds) for 2 shard(s) of 2 CPU each" in too_few
    assert "(resources.wait_seconds) for 1 worker(s) of 99 CPU each" in none


def test_a_job_asks_for_all_its_nodes_and_the_request_ends_even_if_the_job_dies(cluster):
    assert cluster.call(drivers.requested_in_a_job) == [8, 0]
    cluster.call(drivers.request_and_die)
    cluster.call(drivers.wait_until_nothing_is_requested)
