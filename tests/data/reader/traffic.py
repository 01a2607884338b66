"""Count the requests that the tests' moto server receives."""

from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

from moto.moto_server.werkzeug_app import DomainDispatcherApplication


class Request(NamedTuple):
    method: str
    path: str
    sent_bytes: int


@contextmanager
def served():
    """Yield a list that grows by one `Request` for each that the server answers."""
    requests, answer = [], DomainDispatcherApplication.__call__

    def counted(application, environ, start_response):
        def respond(status, headers, *rest):
            method = environ["REQUEST_METHOD"]
            size = int(dict(headers).get("Content-Length", 0)) if method == "GET" else 0
            requests.append(Request(method, environ["PATH_INFO"], size))
            return start_response(status, headers, *rest)

        return answer(application, environ, respond)

    with mock.patch.object(DomainDispatcherApplication, "__call__", counted):
        yield requests


def downloads(requests, suffix=".nc"):
    """The names of the files of which any part was downloaded."""
    paths = {r.path for r in requests if r.method == "GET" and r.path.endswith(suffix)}
    return {path.rpartition("/")[2] for path in paths}
