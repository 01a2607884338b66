import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from raywx.data.times import TimeAxis
from raywx.errors import StorageError
from raywx.sphere.regions import Layout, Region
from raywx.store import sharding
from raywx.store.sharding import Sharding
from raywx.store.storage import Location
from raywx.store.wavelets import WaveletStore, center_chunks, chunk_steps

VALUES = np.random.default_rng(0).standard_normal((150, 2, 1500)).astype(np.float32)
PARTS = (0, 1100), (1100, 1500)
FIRST_OBJECT = "times-00000000-00001100/c/0/0/0"


def empty(location, values=VALUES, parts=PARTS, **options):
    times = TimeAxis(np.arange(values.shape[2]) * 3600, "noleap", 3600)
    return WaveletStore(location, times, len(values), ("a", "b"), parts, **options)


def finish(store, values=VALUES):
    for part in store.unwritten():
        store.write_part(part, np.array_split(values[..., slice(*store.parts[part])], 7, axis=-1))
    store.publish()
    return store


def write_format_1_part(location, number, span, values=VALUES, marked=True):
    """Write a part as version 0.1.0 did."""
    values = values[..., slice(*span)]
    zarr.create_array(
        (location / f"part-{number:06d}").zarr_store(),
        data=values,
        chunks=(64, 2, min(1024, values.shape[2])),
        fill_value=np.nan,
        compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
    )
    if marked:
        (location / "written/{}-{}-{}".format(number, *span)).write(b"")


def read_by_zarr(location):
    group = zarr.open_group(location.zarr_store(), mode="r")
    return np.concatenate([group[name][:] for name in sorted(group)], axis=-1)


@pytest.fixture
def ranges(monkeypatch):
    """The length of every byte range that is read."""
    lengths, read = [], Location.read_range

    def counted(location, start, stop):
        lengths.append(stop - start)
        return read(location, start, stop)

    monkeypatch.setattr(Location, "read_range", counted)
    return lengths


def test_a_store_gives_back_any_centers_and_times(root):
    store, centers = empty(root), np.array([149, 3, 70, 3])
    store.write_part(1, [VALUES[..., 1100:]])
    assert store.unwritten() == [0]
    assert not store.is_complete()
    finish(store)
    assert replace(store, parts=()).as_stored() == store
    np.testing.assert_array_equal(store.read(centers, 1000, 1200), VALUES[centers, :, 1000:1200])
    assert store.read(centers[:0]).shape == (0, 2, 1500)


@pytest.mark.parametrize("seed", range(8))
def test_any_shape_reads_back_the_same_here_and_in_zarr(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    for name, value in [("CHUNK_STEPS", 13), ("BUFFER_VALUES", 9000), ("OBJECT_VALUES", 7000)]:
        monkeypatch.setattr(sharding, name, value)
    values = VALUES[: rng.integers(1, 151), :, : rng.integers(2, 100)]
    steps = values.shape[2]
    cut = int(rng.integers(1, steps))
    store = empty(Location.from_path(tmp_path), values, ((0, cut), (cut, steps)))
    if seed % 2:
        store = replace(store, by_centers=True)
        for chunk in center_chunks(len(values)):
            store.write_centers(chunk, values[chunk])
        assert store.unwritten() == []
    finish(store, values)
    assert len(store.location.files()) == store.object_count()
    np.testing.assert_array_equal(read_by_zarr(store.location), values)
    for _ in range(10):
        centers, (start, stop) = rng.integers(0, len(values), 9), sorted(rng.integers(0, steps, 2))
        found = store.read(centers, start, stop)
        np.testing.assert_array_equal(found, values[centers, :, start:stop])


def test_parallel_writers_never_share_an_object(tmp_path):
    store = empty(Location.from_path(tmp_path), parts=((0, 1500),), by_centers=True)
    for count, chunk in enumerate(center_chunks(150), 1):
        store.write_centers(chunk, VALUES[chunk])
        assert len(store.location.files()) == count
    for other, centers in [(store, slice(32, 96)), (empty(store.location), slice(0, 64))]:
        with pytest.raises(ValueError, match="share an object"):
            other.write_centers(centers, VALUES[centers])


@pytest.mark.parametrize("damage", ["missing", "cut", "last byte", "empty", "flipped", "zeros"])
def test_a_bad_object_is_an_error_and_never_zeros(root, damage):
    store, file = finish(empty(root)), root / FIRST_OBJECT
    content = file.read()
    file.remove()
    if damage != "missing":
        damaged = {
            "cut": content[:999],
            "last byte": content[:-1],
            "empty": b"",
            "flipped": content[:999] + bytes([content[999] ^ 1]) + content[1000:],
            "zeros": bytes(len(content)),
        }
        file.write(damaged[damage])
    with pytest.raises(StorageError, match=f"{FIRST_OBJECT}: a chunk is missing or half-written"):
        store.read(np.array([0, 149]))


def test_a_half_written_store_of_format_1_keeps_its_finished_parts(root):
    write_format_1_part(root, 1, (500, 1200))
    write_format_1_part(root, 2, (1200, 1500), 0 * VALUES, marked=False)
    store = empty(root).as_stored()
    assert [store.parts[part] for part in store.unwritten()] == [(0, 500), (1200, 1500)]
    finish(store)
    assert "part-000002" not in root.names()
    np.testing.assert_array_equal(empty(root).as_stored().read(), VALUES)


def test_a_complete_store_of_format_1_is_read_whatever_writer_is_planned(tmp_path):
    root = Location.from_path(tmp_path)
    write_format_1_part(root, 0, (0, 1500), marked=False)
    attributes = {"kind": "wavelets", "format": 1, "parts": [[0, 1500]]}
    (root / "zarr.json").write(json.dumps({"attributes": attributes}).encode())
    store = empty(root, by_centers=True).as_stored()
    np.testing.assert_array_equal(store.read(), VALUES)
    (root / "part-000000/c/1/0/0").remove()
    with pytest.raises(StorageError, match="part-000000: a chunk is missing"):
        store.read()


def test_parts_that_were_cut_differently_and_drafts_are_not_reused(tmp_path):
    root = Location.from_path(tmp_path)
    empty(root, parts=((0, 700), (700, 1500))).write_part(0, [0 * VALUES[..., :700]])
    (root / "times-00000000-00001100/c/0/0/.0.partial").write(b"half")
    store = finish(empty(root))
    np.testing.assert_array_equal(store.read(), VALUES)
    assert len(root.files()) == 3


def test_a_read_takes_one_request_a_part_and_the_bytes_of_format_1(tmp_path, ranges):
    root = Location.from_path(tmp_path)
    for number, span in enumerate(PARTS):
        write_format_1_part(root / "old", number, span)
    store = finish(empty(root / "new"))
    for centers, chunks in [([64, 100], "1"), ([0, 70], "01"), ([0, 70, 149], "012")]:
        ranges.clear()
        store.read(np.array(centers))
        old = sum(file.stat().st_size for file in tmp_path.glob(f"old/*/c/[{chunks}]/0/*"))
        assert len(ranges) == 2
        assert sum(ranges) < 1.6 * old


def test_the_demo_has_twenty_times_fewer_objects_than_in_format_1(tmp_path):
    """Format 1 had parts of 1024 times, each with its metadata and an object for 64 centers."""
    layout = Layout(4, 5, Region.between((35, 65), (-20, 30)))
    members = [(len(layout), 2920), (len(layout), 1460), *[(len(layout.coarse), 1460)] * 3]
    old = new = 0
    for centers, steps in members:
        assert steps <= chunk_steps(centers, 2)
        shape = np.broadcast_to(0, (centers, 2, steps))
        new += empty(Location.from_path(tmp_path), shape, ((0, steps),)).object_count()
        old += 1 + -(-steps // 1024) * (1 + len(center_chunks(centers)))
    assert 20 * new <= old


@pytest.mark.parametrize("steps", [16, 24, 31, 744, 29_200])
def test_the_globe_at_level_9_has_objects_of_megabytes_and_a_small_buffer(steps):
    centers = len(Layout(5, 9))
    found = Sharding.from_shape((centers, 2, steps), by_centers=False)
    assert 16e6 < 4 * np.prod(found.object) < 70e6
    assert 4 * centers * 2 * found.object[2] < 140e6


def test_the_frozen_store_of_format_2_opens():
    location = Location.from_path(Path(__file__).parents[1] / "stored/format-2/wavelets.zarr")
    values = np.arange(70 * 2 * 9, dtype=np.float32).reshape(70, 2, 9)
    np.testing.assert_array_equal(empty(location, values, ()).as_stored().read(), values)


def test_the_places_of_values_in_format_2_stay():
    """Offsets are computed, not read, so other shapes would make stored objects unreadable."""
    expected = {
        ((1658, 2, 2920), False): ((1664, 2, 2922), (64, 2, 974)),
        ((698_026, 2, 48), False): ((349_056, 2, 24), (64, 2, 24)),
        ((4000, 2, 300_000), True): ((64, 2, 150_087), (64, 2, 1021)),
    }
    for arguments, shapes in expected.items():
        found = Sharding.from_shape(*arguments)
        assert (found.object, found.chunk) == shapes
