import collections
import http.client
import http.server
import json
import threading
import urllib.parse
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import s3fs

from raywx.errors import ConfigError, StorageError
from raywx.store import lock
from raywx.store.history import Checkpoints, History
from raywx.store.storage import Location
from tests.store.test_wavelets import VALUES, empty, finish


def test_variables_in_a_path_are_expanded_or_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNS", str(tmp_path))
    monkeypatch.setenv("BLANK", "")
    monkeypatch.delenv("UNSET", raising=False)
    for path in ("$RUNS/a", "${RUNS}/a"):
        assert Location.from_path(path).url == f"{tmp_path}/a"
    for name in ("UNSET", "BLANK"):
        with pytest.raises(ConfigError, match=f"variable {name} is not set"):
            Location.from_path(f"{tmp_path}/${name}/out.zarr")


def test_an_existing_folder_keeps_the_dollar_in_its_name(root, monkeypatch):
    monkeypatch.setenv("RUNS", "elsewhere")
    (root / "$RUNS/file").write(b"x")
    for name in ("$RUNS/file", "$RUNS/new.zarr", "costs$"):
        assert Location.from_path((root / name).url) == root / name


def test_a_variable_may_name_a_bucket(s3, monkeypatch):
    monkeypatch.setenv("BUCKET", s3.removeprefix("s3://"))
    assert Location.from_path("s3://$BUCKET/run").url == f"{s3}/run"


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
            winners = list(filter(None, pool.map(attempt, [lock.Lock(root) for _ in range(6)])))
        assert len(winners) == 1
        winners[0].release()


def test_a_job_on_another_machine_holds_the_lock_only_while_it_beats(root, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    first, second = lock.Lock(root), lock.Lock(root)
    first.acquire("raywx step1")
    monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
    monkeypatch.setattr(lock, "_BEATS_BEFORE_DEAD", 200)
    with pytest.raises(StorageError, match="in use by `raywx step1`"):
        second.acquire("raywx run")
    first._stop.set()
    first._heartbeat.join()
    monkeypatch.setattr(lock, "_BEATS_BEFORE_DEAD", 2)
    second.acquire("raywx run")
    first._stop.clear()
    first._beat()  # it wakes up, to find itself replaced
    with pytest.raises(StorageError, match="taken over"):
        first.check()
    second.release()


@pytest.fixture
def failures(s3, moto_endpoint, monkeypatch):
    """Puts a server in front of moto that fails each distinct request `failures["each"]` times.

    It also breaks off the next `failures["cut"]` downloads halfway.
    """
    plan, seen, target = (
        {"each": 0, "made": 0, "cut": 0},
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
            if self.command == "GET" and plan["cut"]:
                plan["cut"] -= 1
                content, self.close_connection = content[: len(content) // 2], True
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
    np.testing.assert_array_equal(finish(empty(Location.from_path(s3) / "store")).read(), VALUES)
    assert failures["made"] >= 6


def test_a_broken_download_of_a_large_file_is_retried(s3, failures, monkeypatch):
    file, content = Location.from_path(s3) / "large", bytes(range(256)) * 16
    file.write(content)
    with file.reaching("read") as (fs, _):
        monkeypatch.setattr(fs, "default_block_size", 1024)  # what s3fs takes to be large
    failures["cut"] = 1
    assert file.read() == content
    assert failures["cut"] == 0


def test_lasting_s3_errors_are_named_and_never_taken_for_absence(s3, failures):
    store = finish(empty(Location.from_path(s3) / "store"))
    failures["each"] = 10**6
    for call in (store.read, store.is_complete, store.location.names, store.publish):
        with pytest.raises(StorageError, match=rf"{s3}/store.*: cannot \w+: .*(unwell|Internal)"):
            call()


def test_a_missing_bucket_is_named(s3):
    with pytest.raises(StorageError, match=r"s3://no-such-bucket/x.json: cannot write: .*bucket"):
        Location.from_path("s3://no-such-bucket/x.json").write(json.dumps({}).encode())
