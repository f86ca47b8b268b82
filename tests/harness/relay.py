"""A TCP relay on loopback in front of a service, as a network that can be made to fail."""

import math
import socket
import threading
from contextlib import suppress


class Relay:
    """Once `allowance` bytes have gone to the service, every connection that sends more is cut."""

    def __init__(self, service):
        self._target = service.client.base_url.host, service.client.base_url.port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.allowance, self.sent, self.cuts = math.inf, 0, 0
        # A connection is cut once it has brought `answer_allowance` bytes back, or all have brought `most_received`.
        self.answer_allowance, self.most_received, self.received = math.inf, math.inf, 0
        self.lose_answer_to = None  # how a request begins whose answer is to be lost, once

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _hang_up(self._listener)

    def mend(self):
        self.allowance = self.answer_allowance = self.most_received = math.inf

    def _accept(self):
        with suppress(OSError):
            while True:
                client, deaf = self._listener.accept()[0], threading.Event()
                server = socket.create_connection(self._target)
                for direction in (self._requests, self._answers):
                    threading.Thread(target=direction, args=[client, server, deaf], daemon=True).start()

    def _requests(self, client, server, deaf):
        with suppress(OSError):
            while data := client.recv(2**16):
                if self.lose_answer_to and data.startswith(self.lose_answer_to):
                    self.lose_answer_to = None
                    deaf.set()
                if self.sent + len(data) > self.allowance:
                    self.allowance, self.cuts = 0, self.cuts + 1
                    break
                self.sent += len(data)
                server.sendall(data)
        _hang_up(client, server)

    def _answers(self, client, server, deaf):
        received = 0
        with suppress(OSError):
            while (data := server.recv(2**16)) and not deaf.is_set():
                room = max(min(self.answer_allowance - received, self.most_received - self.received, len(data)), 0)
                received, self.received = received + room, self.received + room
                client.sendall(data[:room])
                if room < len(data):
                    self.cuts += 1
                    break
        _hang_up(client, server)


def _hang_up(*sockets):
    for end in sockets:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()
