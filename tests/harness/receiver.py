"""A webhook's receiver on loopback, which checks signatures with the scheme's own library."""

import base64
import secrets
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from standardwebhooks import Webhook


def new_secret():
    return "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()


class Receiver:
    """`tries` holds every rightly signed message with its `id`, and `accepted` those that were answered with 2xx."""

    def __init__(self, status=204):
        self.secret, self.status, self.tries, self.accepted = new_secret(), status, [], []
        self.may_answer = threading.Event()
        self.may_answer.set()
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                message = Webhook(receiver.secret).verify(body, dict(self.headers)) | {"id": self.headers["webhook-id"]}
                status = receiver.status
                receiver.tries.append(message)
                receiver.may_answer.wait()
                if status < 300:
                    receiver.accepted.append(message)
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/hook?token=private"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.may_answer.set()
        self._server.shutdown()
        self._server.server_close()

    def events(self):
        return [(message["type"], message["data"]["id"]) for message in self.accepted]
