"""Data behind fsspec URLs, all served from this process."""

import http.server
import pickle
import threading
import urllib.error
import urllib.request
import zipfile

import fsspec
import pytest

from raywx.errors import InputError
from tests.data.reader.weather import assert_same, read, records, truth, values, weather, write


@pytest.fixture
def folder(tmp_path):
    data = weather()
    write(data.isel(time=slice(4)), tmp_path / "1.nc", format="NETCDF3_64BIT")
    write(data.isel(time=slice(4, None)), tmp_path / "2.nc")
    write(data, tmp_path / "a.zarr", (4, 13, 24), zarr_format=2, consolidated=True)
    return tmp_path


def test_s3_with_its_options_set_on_the_source(s3, folder, moto_endpoint):
    fs = fsspec.filesystem("s3")
    fs.put(f"{folder}/", s3, recursive=True)
    options = {"endpoint_url": moto_endpoint, "key": "someone", "secret": "unspeakable"}
    for name in ("*.nc", "a.zarr"):
        (record,) = records(f"{s3}/{name}", storage_options=options)
        assert_same(values(pickle.loads(pickle.dumps(record))), truth())
        assert "unspeakable" not in repr(record)
    assert record.files == [f"{s3}/a.zarr"]

    fs.pipe(f"{s3}/a.zarr/vo/1.0.0", fs.cat(f"{s3}/a.zarr/vo/0.0.0"))
    assert records(f"{s3}/a.zarr")[0].fingerprint != record.fingerprint
    fs.rm(f"{s3}/a.zarr/vo/1.0.0")
    with pytest.raises(InputError, match="a chunk of vo is missing at 2001-01-02T00:00"):
        records(f"{s3}/a.zarr")
    with pytest.raises(InputError, match="no such file"):
        records(f"{s3}-absent/1.nc")


def test_anonymous_access_to_s3(s3, folder):
    fs = fsspec.filesystem("s3")
    fs.put(f"{folder}/2.nc", f"{s3}/public.nc", ACL="public-read")
    fs.put(f"{folder}/2.nc", f"{s3}/private.nc")
    assert_same(read(f"{s3}/public.nc", storage_options={"anon": True}), truth()[4:])
    with pytest.raises(InputError, match=r"private\.nc: cannot be read .*check your access"):
        records(f"{s3}/private.nc", storage_options={"anon": True})


@pytest.fixture
def relay(moto_endpoint):
    """A web server before moto that answers its next `failures` requests with an error."""

    class Relay(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, body = 500, {"Content-Length": "0"}, b""
            if server.failures:
                server.failures -= 1
            else:
                request = urllib.request.Request(
                    moto_endpoint + self.path, headers=dict(self.headers), method=self.command
                )
                try:
                    reply = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                        request
                    )
                except urllib.error.HTTPError as error:
                    reply = error
                with reply:
                    status, headers, body = reply.status, reply.headers, reply.read()
            self.send_response_only(status)
            for key, value in headers.items():
                self.send_header(key, value)
            self.end_headers()
            self.wfile.write(body)

        do_HEAD = do_GET

        def log_message(self, *arguments):
            """Keep the test's output quiet."""

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.failures, server.url = 0, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_passing_s3_errors_are_retried_and_lasting_ones_named(s3, folder, relay):
    fsspec.filesystem("s3").put(f"{folder}/2.nc", f"{s3}/2.nc")
    options = {"endpoint_url": relay.url}
    relay.failures = 1
    assert_same(read(f"{s3}/2.nc", storage_options=options), truth()[4:])
    assert relay.failures == 0

    relay.failures = 1000
    options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
    with pytest.raises(InputError, match=r"2\.nc: cannot be read .*check the connection"):
        records(f"{s3}/2.nc", storage_options=options)


def test_web_addresses_whose_secrets_stay_out_of_messages(s3, folder, moto_endpoint):
    fsspec.filesystem("s3").put(f"{folder}/", s3, recursive=True, ACL="public-read")
    base = f"{moto_endpoint}/{s3.removeprefix('s3://')}"
    assert_same(read(f"{base}/a.zarr"), truth())
    (record,) = records([f"{base}/{i}.nc?token=unspeakable" for i in (1, 2)])
    assert_same(values(record), truth())
    with pytest.raises(InputError, match="no such file") as caught:
        records(f"{base}/3.nc?token=unspeakable")
    assert "unspeakable" not in f"{record} {record.files} {caught.value}"


def test_a_chained_url(folder):
    with zipfile.ZipFile(folder / "all.zip", "w") as archive:
        for name in ("1.nc", "2.nc"):
            archive.write(folder / name, name)
    assert_same(read(f"zip://*.nc::{folder}/all.zip"), truth())
