"""A bucket on loopback whose answers a test writes, for the faults that no real server can be told to have."""

import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.harness.servers import aws_variables
from vopkit.settings import Settings
from vopkit.store.storage.files import Files

EMPTY_LIST = b"<ListBucketResult></ListBucketResult>"


def reply(request, status=200, body=b"", **headers):
    request.send_response(status)
    for name, value in ({"Content-Length": len(body), "ETag": '"1"'} | headers).items():
        request.send_header(name.replace("_", "-"), value)
    request.end_headers()
    request.wfile.write(body)


def refusal(status, code, more="", **headers):
    """An answer with an error document, as S3 words them."""
    return lambda request: reply(request, status, f"<Error><Code>{code}</Code>{more}</Error>".encode(), **headers)


@contextmanager
def scripted_bucket(answer, tls=None):
    """Yield the endpoint of a server whose every request goes to `answer`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            with suppress(ConnectionError):
                answer(self)

        do_HEAD = do_PUT = do_POST = do_DELETE = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def open_bucket():
    return Files(Settings(storage_url="s3://bucket"))


def files_at(port):
    with aws_variables(f"http://127.0.0.1:{port}"):
        return open_bucket()


@contextmanager
def answered_by(answer, **variables):
    """Yield storage whose every request goes to `answer`."""
    with scripted_bucket(answer) as endpoint, aws_variables(endpoint, **variables):
        yield open_bucket()
