"""A real PostgreSQL, a real Redis and an S3 server, on loopback: moto's, or MinIO with VOPKIT_TEST_S3=minio."""

import itertools
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import boto3
import httpx
import psycopg

BUCKET = "vopkit"
_PATIENCE = 120
_DUMMY = "dummy-credential"


def find_program(name):
    """Debian keeps PostgreSQL's server programs off PATH, and nginx off a user's."""
    folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: -float(path.parent.name))
    return shutil.which(name) or shutil.which(name, path=os.pathsep.join(map(str, [*folders, "/usr/sbin"])))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Server:
    """It runs inside a `with` block, in which it can be stopped and started again on the same port."""

    STOP_SIGNAL = signal.SIGKILL

    def __init__(self):
        self.port, self.process, self._options = free_port(), None, {}

    def __enter__(self):
        with ExitStack() as cleanup:
            # Not under pytest's folder, which the user postgres may not enter.
            self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="vopkit-server-")))
            cleanup.callback(self._end_process)
            self._prepare()
            self.start()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def start(self):
        self._start_process()
        self._wait_until(self._answers)

    def stop(self):
        self._end_process()

    @contextmanager
    def away(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def _command(self):
        raise NotImplementedError

    def _prepare(self):
        pass

    def _answers(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def _start_process(self):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                self._command(), stdin=subprocess.PIPE, stdout=log, stderr=log, cwd=self.folder, **self._options
            )

    def _end_process(self):
        if self.process is not None:
            self.process.send_signal(self.STOP_SIGNAL)
            self.process.communicate()
            self.process = None

    def _wait_until(self, condition):
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline, (self.folder / "log").read_text()
            time.sleep(0.02)


class Redis(Server):
    """It comes back empty."""

    def __init__(self, program, arguments=("--save", "")):
        super().__init__()
        self._start, self._numbers = [program, *arguments], itertools.count(1)

    def fresh_url(self):
        return f"redis://127.0.0.1:{self.port}/{next(self._numbers)}"

    def _command(self):
        return [*self._start, "--bind", "127.0.0.1", "--port", str(self.port), "--databases", "1000"]


class Postgres(Server):
    """Stopping it drops every connection and keeps the data."""

    STOP_SIGNAL = signal.SIGINT

    def __init__(self, initdb):
        super().__init__()
        self._programs, self._password = Path(initdb).resolve().parent, secrets.token_hex(8)
        if os.getuid() == 0:  # as whom it refuses to run
            self._options = {"user": "postgres", "group": "postgres", "extra_groups": []}

    def url(self, database="postgres"):
        return f"postgresql://postgres:{self._password}@127.0.0.1:{self.port}/{database}"

    def fresh_url(self, encoding="UTF8"):
        name = f"vopkit_{secrets.token_hex(4)}"
        self.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
        return self.url(name)

    def drop(self, url):
        """Removing a database's many files takes far longer once the system has written them to the disk."""
        self.execute(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")

    def restore(self, dump):
        """Return the address of a new database, made from the file of a plain `pg_dump`."""
        url = self.fresh_url()
        command = [self._programs / "psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file", dump, url]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        return url

    def execute(self, statement, url=None):
        with psycopg.connect(url or self.url(), autocommit=True) as connection:
            connection.execute(statement)

    def _prepare(self):
        (self.folder / "password").write_text(self._password)
        if self._options:
            for path in (self.folder, self.folder / "password"):
                shutil.chown(path, "postgres", "postgres")
        options = ["--username=postgres", "--pwfile=password", "--auth=password", "--encoding=UTF8", "--no-locale"]
        command = [self._programs / "initdb", *options, "--no-sync", "data"]
        subprocess.run(command, cwd=self.folder, stdout=subprocess.DEVNULL, check=True, **self._options)

    def _command(self):
        no_fsync, no_unix_socket = ["-F"], ["-k", ""]
        address = ["-h", "127.0.0.1", "-p", str(self.port)]
        return [self._programs / "postgres", "-D", "data", *address, *no_fsync, *no_unix_socket]

    def _answers(self):
        with suppress(psycopg.OperationalError):
            self.execute("SELECT 1")
            return True
        return False


class S3(Server):
    """Inside the block, the AWS_* variables of this process and of its children lead here and nowhere else."""

    def __enter__(self):
        super().__enter__()
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self._cleanup.enter_context(aws_variables(self.endpoint))
        self.client = boto3.Session().client("s3", "us-east-1", endpoint_url=self.endpoint)
        self.client.create_bucket(Bucket=BUCKET)
        return self

    def fresh_url(self):
        return f"s3://{BUCKET}/{secrets.token_hex(4)}"


class Moto(S3):
    """It holds its objects in memory, so stopping it closes its port and leaves the process running."""

    def start(self):
        self._tell(b"start\n")
        self._wait_until(self._answers)

    def stop(self):
        self._tell(b"stop\n")
        self._wait_until(lambda: not self._answers())

    def _prepare(self):
        self._start_process()

    def _command(self):
        return [sys.executable, "-P", Path(__file__).with_name("s3_server.py"), str(self.port)]

    def _tell(self, order):
        self.process.stdin.write(order)
        self.process.stdin.flush()


class Minio(S3):
    """Unlike moto, it checks signatures and keeps its objects on disk."""

    def __init__(self, program):
        super().__init__()
        self._program = program
        quiet = {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
        self._options = {"env": os.environ | quiet | {"MINIO_ROOT_USER": _DUMMY, "MINIO_ROOT_PASSWORD": _DUMMY}}

    def _command(self):
        return [self._program, "server", "--address", f"127.0.0.1:{self.port}", "--certs-dir", "certs", "data"]

    def _answers(self):
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{self.port}/minio/health/cluster", trust_env=False).is_success
        return False


def aws_variables(endpoint, **changes):
    """A context in which nothing leads to AWS, to a metadata service or to the user's profiles. None unsets."""
    others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    ours = {"AWS_ENDPOINT_URL": endpoint, "AWS_ACCESS_KEY_ID": _DUMMY, "AWS_SECRET_ACCESS_KEY": _DUMMY}
    ours |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_METADATA_ENDPOINT": "http://127.0.0.1:1"}
    ours |= {"AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull}
    chosen = {name: str(value) for name, value in (others | ours | changes).items() if value is not None}
    return mock.patch.dict(os.environ, chosen, clear=True)


class Servers:
    """All three, for any number of services. `find` gives the path of a program."""

    def __init__(self, find):
        self.postgres, self.redis = Postgres(find("initdb")), Redis(find("redis-server"))
        self.s3 = Minio(find("minio")) if os.environ.get("VOPKIT_TEST_S3") == "minio" else Moto()

    def __enter__(self):
        with ExitStack() as cleanup:
            for server in (self.s3, self.postgres, self.redis):
                cleanup.enter_context(server)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def fresh_settings(self):
        """An empty database, broker and storage."""
        return {
            "database_url": self.postgres.fresh_url(),
            "broker_url": self.redis.fresh_url(),
            "storage_url": self.s3.fresh_url(),
        }
