"""Runs `vopkit serve` and `vopkit worker`: starts the parts of the service in order, and stops them in reverse."""

import ctypes
import errno
import gc
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import uvicorn

from vopkit.app.auth.keys import required_keys
from vopkit.app.main import create_app
from vopkit.app.uploads.chunks import ChunkLimitingProtocol
from vopkit.cli.demo import run_demo
from vopkit.errors import InputError
from vopkit.runtime.embedded_broker import embedded_broker, is_running
from vopkit.runtime.logs import start_logging
from vopkit.runtime.supervisor import python_module, supervised
from vopkit.settings import Settings
from vopkit.store.database import migrate
from vopkit.store.models import DEFAULT_OWNER
from vopkit.store.store import Store
from vopkit.workers.broker import QUEUES, Broker
from vopkit.workers.cleanup import sweeping
from vopkit.workers.webhooks import sending_webhooks

_REQUEST_GRACE_SECONDS = 3
# The event loop needs the interpreter's lock many times for one answer, and waits this long for each busy thread.
_SWITCH_SECONDS = 0.001
_M_ARENA_MAX, _MOST_ARENAS = -8, 2  # glibc keeps what a thread has freed in that thread's arena, of 8 for each core
_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def run_service(settings: Settings, host: str, port: int, *, demo: bool) -> None:
    _tune_for_threads()
    with _until_stopped() as stack:
        listener = stack.enter_context(_listen(host, port))
        store, broker = Store(settings), Broker(settings)
        if settings.broker_url is None:
            stack.enter_context(embedded_broker(settings.data_dir))
        stack.enter_context(_background_work(settings, store, broker))
        keys = required_keys(settings, store.engine, listener.getsockname()[0])
        stack.enter_context(
            sending_webhooks(store.outbox, settings.webhooks(), keys.names if keys else {DEFAULT_OWNER})
        )
        config = uvicorn.Config(
            create_app(settings, store, broker, keys),
            http=ChunkLimitingProtocol,
            log_config=None,
            proxy_headers=False,  # the application reads them, from VOPKIT_TRUSTED_PROXIES alone
            timeout_graceful_shutdown=_REQUEST_GRACE_SECONDS,
        )
        url = _url_of(listener)
        if keys and keys.made:
            print(f"The API key is {keys.made} (set VOPKIT_API_KEYS to choose your own).", flush=True)
        print(f"vopkit is serving at {url} with its data in {settings.data_dir}; Ctrl-C stops it.", flush=True)
        if demo:
            threading.Thread(target=run_demo, args=[url, settings.data_dir, keys and keys.first], daemon=True).start()
        uvicorn.Server(config).run([listener])


def run_worker(settings: Settings) -> None:
    if settings.workers == 0:
        raise InputError("VOPKIT_WORKERS is 0, which leaves a worker nothing to run jobs with")
    if settings.broker_url is None and not is_running(settings.data_dir):
        raise InputError(
            f"no vopkit serve is running with the data folder {settings.data_dir}; "
            "set VOPKIT_DATA_DIR to the folder of one, or set VOPKIT_BROKER_URL"
        )
    with _until_stopped(), _background_work(settings, Store(settings), Broker(settings)):
        print("The worker has started; Ctrl-C stops it.", flush=True)
        threading.Event().wait()


def _tune_for_threads() -> None:
    """Keep the API's many threads from delaying its event loop, and from each holding on to freed memory."""
    sys.setswitchinterval(_SWITCH_SECONDS)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_ARENA_MAX, _MOST_ARENAS)


@contextmanager
def _until_stopped() -> Iterator[ExitStack]:
    """Set up a long-running process, in which Ctrl-C and SIGTERM both end the block quietly."""
    start_logging()
    gc.freeze()  # or stopping spends most of its time collecting the libraries
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        yield stack


@contextmanager
def _background_work(settings: Settings, store: Store, broker: Broker) -> Iterator[None]:
    """Migrate the database, and run the workers and the sweep while the block runs."""
    broker.check()
    store.files.check_setup()
    migrate(store.engine)
    with ExitStack() as stack:
        if settings.workers:
            store.presence.expect_worker()
            for queue in QUEUES.values():
                stack.enter_context(supervised([*python_module("vopkit.workers"), queue], settings.as_environment()))
        stack.enter_context(sweeping(store, broker))
        yield


def _listen(host: str, port: int) -> socket.socket:
    """Take the port before anything else starts, so that a busy one costs nothing."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(f"port {port} on {host} is in use; choose another with --port") from None
        raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}") from None
    # asyncio turns Nagle's algorithm off, and 40 ms with it, only if the socket names its protocol.
    return socket.socket(family, kind, protocol, listener.detach())


def _url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = _LOOPBACK_FOR.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
