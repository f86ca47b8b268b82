import subprocess
import sys

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from tests.harness.service import environment
from vopkit.errors import VopkitError
from vopkit.store.database import migrate
from vopkit.store.models import Base

MIGRATE_ON_SIGNAL = """
from vopkit.settings import Settings
from vopkit.store.database import connect, migrate
engine = connect(Settings())
print(flush=True)
input()
migrate(engine)
"""


def test_the_migrations_give_the_schema_of_the_models(store):
    with store.engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []


def test_several_processes_migrate_at_once(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", MIGRATE_ON_SIGNAL]
    processes = [subprocess.Popen(command, env=environment(data_dir=tmp_path), bufsize=0, **pipes) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write(b"\n")
    for process in processes:
        process.communicate(timeout=60)
    assert [process.returncode for process in processes] == [0, 0, 0]


def test_a_database_of_a_later_version_is_refused(store):
    with store.engine.begin() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(VopkitError, match="later version"):
        migrate(store.engine)


def test_only_abandoned_scratch_folders_are_removed(store, tmp_path):
    (tmp_path / "scratch" / "abandoned" / "work").mkdir(parents=True)
    with store.scratch.folder() as in_use:
        store.scratch.remove_abandoned()
        assert [path for path in in_use.parent.iterdir() if path.is_dir()] == [in_use]
