import collections
import http.client
import http.server
import json
import threading
import urllib.parse
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import s3fs
import zarr

from raywx.data.times import TimeAxis
from raywx.errors import StorageError
from raywx.store import lock
from raywx.store.history import Checkpoints, History
from raywx.store.storage import Location
from raywx.store.wavelets import WaveletStore

VALUES = np.random.default_rng(0).standard_normal((150, 2, 1500)).astype(np.float32)


@pytest.fixture(params=["disk", "s3"])
def root(request, tmp_path):
    return (
        Location.from_path(tmp_path if request.param == "disk" else request.getfixturevalue("s3"))
        / "run"
    )


def written(location):
    times = TimeAxis(np.arange(1500) * 3600, "noleap", 3600)
    store = WaveletStore(location, times, 150, ("a", "b"), ((0, 1100), (1100, 1500)))
    for part, (start, stop) in enumerate(store.parts):
        assert not store.is_complete() and store.unwritten() == [0, 1][part:]
        store.write_part(part, np.array_split(VALUES[..., start:stop], 7, axis=-1))
    store.publish()
    return store


def test_a_store_gives_back_any_centers_and_times(root):
    store, centers = written(root), np.array([3, 70, 149])
    assert replace(store, parts=()).as_stored() == store
    np.testing.assert_array_equal(store.read(centers, 1000, 1200), VALUES[centers, :, 1000:1200])


def test_a_read_touches_only_the_chunks_of_its_centers(tmp_path, monkeypatch):
    store, keys, get = written(Location.from_path(tmp_path)), [], zarr.storage.LocalStore.get
    monkeypatch.setattr(
        zarr.storage.LocalStore,
        "get",
        lambda s, key, *a, **k: keys.append(key) or get(s, key, *a, **k),
    )
    store.read(np.array([64, 100]))
    assert {key.split("/")[1] for key in keys if key.startswith("c/")} == {"1"}


@pytest.mark.parametrize("damage", ["missing", "cut", "empty", "flipped"])
def test_a_bad_chunk_is_an_error_and_never_zeros(root, damage):
    store, chunk = written(root), root / "part-000000/c/1/0/0"
    content = chunk.read()
    chunk.remove()
    if damage != "missing":
        chunk.write(
            {
                "cut": content[:999],
                "empty": b"",
                "flipped": content[:999] + b"\0\1" + content[1001:],
            }[damage]
        )
    with pytest.raises(StorageError, match="part-000000: a chunk is missing or half-written"):
        store.read()


def test_arrays_are_checked_and_newer_formats_refused(root):
    file = root / "a.safetensors"
    file.write_arrays({"x": VALUES[0]})
    np.testing.assert_array_equal(file.read_arrays()["x"], VALUES[0])
    content = file.read()
    for bad, cause in [
        (content[:-4], "cut short"),
        (content[:-4] + b"\0\0\0\0", "checksum"),
        (content.replace(b'format\\": 1', b'format\\": 2'), "format 2, newer"),
    ]:
        file.write(bad)
        with pytest.raises(StorageError, match=cause):
            file.read_arrays()


def test_checkpoints_count_only_once_complete_and_old_ones_are_pruned(root):
    checkpoints, folders = Checkpoints(root), []
    for step in range(5):
        folders.append(checkpoints.begin(step))
        (folders[-1] / "shard").write(b"x")
        if step not in (1, 4):
            checkpoints.commit(folders[-1], History("step 1", 0, step))
    assert checkpoints.complete() == [folders[3], folders[2]]
    assert checkpoints.root.names() == [folder.name for folder in folders[2:]]


def test_of_many_contenders_one_gets_the_lock(root):
    def attempt(contender):
        try:
            contender.acquire("raywx run")
        except StorageError:
            return None
        return contender

    for _ in range(2):
        with ThreadPoolExecutor(6) as pool:
            (winner,) = filter(None, pool.map(attempt, [lock.Lock(root) for _ in range(6)]))
        winner.release()


def test_a_job_on_another_machine_holds_the_lock_only_while_it_beats(root, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    first, second = lock.Lock(root), lock.Lock(root)
    first.acquire("raywx step1")
    monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
    monkeypatch.setattr(lock, "_BEATS_BEFORE_DEAD", 200)
    with pytest.raises(StorageError, match="in use by `raywx step1`"):
        second.acquire("raywx run")
    first._stop.set()
    first._heart.join()
    monkeypatch.setattr(lock, "_BEATS_BEFORE_DEAD", 2)
    second.acquire("raywx run")
    first._stop.clear()
    first._beat()  # it wakes up, to find itself replaced
    with pytest.raises(StorageError, match="taken over"):
        first.check()
    second.release()


@pytest.fixture
def failures(s3, moto_endpoint, monkeypatch):
    """Puts a server in front of moto that fails each distinct request `failures["each"]` times."""
    plan, seen, target = (
        {"each": 0, "made": 0},
        collections.Counter(),
        urllib.parse.urlsplit(moto_endpoint),
    )

    class Handler(http.server.BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            seen[self.command, self.path] += 1
            if seen[self.command, self.path] <= plan["each"]:
                plan["made"] += 1
                status, content = (
                    500,
                    b"<Error><Code>InternalError</Code><Message>We are unwell</Message></Error>",
                )
                headers = [("Content-Length", len(content))]
            else:
                connection = http.client.HTTPConnection(target.hostname, target.port)
                connection.request(
                    self.command,
                    self.path,
                    body,
                    {k: v for k, v in self.headers.items() if k != "Expect"},
                )
                reply = connection.getresponse()
                status, headers, content = reply.status, reply.getheaders(), reply.read()
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else content)

        do_GET = do_PUT = do_HEAD = do_POST = do_DELETE = answer
        protocol_version = "HTTP/1.1"

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(
        "botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *_: 0.001
    )
    s3fs.S3FileSystem.clear_instance_cache()
    yield plan
    server.shutdown()
    server.server_close()


def test_passing_s3_errors_are_retried(s3, failures):
    failures["each"] = 2
    np.testing.assert_array_equal(written(Location.from_path(s3) / "store").read(), VALUES)
    assert failures["made"] > 20


def test_lasting_s3_errors_are_named_and_never_taken_for_absence(s3, failures):
    store = written(Location.from_path(s3) / "store")
    failures["each"] = 10**6
    for call in (store.read, store.is_complete, store.location.names, store.publish):
        with pytest.raises(StorageError, match=rf"{s3}/store.*: cannot \w+: .*(unwell|Internal)"):
            call()


def test_a_missing_bucket_is_named(s3):
    with pytest.raises(StorageError, match=r"s3://no-such-bucket/x.json: cannot write: .*bucket"):
        Location.from_path("s3://no-such-bucket/x.json").write(json.dumps({}).encode())
