"""A database works with any text, or is refused at the start with the remedy."""

import sqlite3
from contextlib import contextmanager

import pytest
from sqlalchemy import make_url

from tests.harness.service import run_vopkit
from vopkit.errors import VopkitError
from vopkit.settings import Settings
from vopkit.store import database
from vopkit.store.models import JobRecord, VideoRecord, new_id
from vopkit.store.store import Store


@contextmanager
def started(folder, url=None):
    store = Store(Settings(data_dir=folder, database_url=url))
    try:
        database.migrate(store.engine)
        yield store
    finally:
        store.engine.dispose()


def assert_refused(folder, url, remedy):
    with pytest.raises(VopkitError, match=remedy), started(folder, url):
        pass


def assert_keeps_any_text(store):
    name, odd = "🎈" * 255, {"label": "風船\0\ud83c"}
    video = VideoRecord(id=new_id(), state="ready", name=name, source=odd)
    job = JobRecord(id=new_id(), state="queued", video_id=video.id, spec='{"label": "шар"}', overview=odd)
    store.records.owned_by("𠮷" * 64).add(video, job)
    assert store.leases.finish(store.leases.claim(JobRecord, job.id), state="failed", error=odd["label"])
    video, job = store.records.find(VideoRecord, video.id), store.records.find(JobRecord, job.id)
    assert (video.name, video.source, job.overview, job.error) == (name, odd, odd, "風船\ufffd\ufffd")
    assert store.records.spec_of(job) == '{"label": "шар"}'
    assert store.uploads.create("default", 1, name, None).name == name


def test_any_text_is_kept(store):
    assert_keeps_any_text(store)


def test_sql_ascii_keeps_any_text_too(servers, tmp_path):
    url = servers.postgres.fresh_url("SQL_ASCII")
    for _ in range(2):
        with started(tmp_path, url) as store:
            assert_keeps_any_text(store)


def test_the_servers_defaults_do_not_matter(servers, tmp_path):
    url = servers.postgres.fresh_url()
    for default in ("client_encoding = LATIN1", "DateStyle = German", "default_transaction_isolation = serializable"):
        servers.postgres.execute(f"ALTER DATABASE {make_url(url).database} SET {default}")
    with started(tmp_path, url) as store, store.engine.connect() as connection:
        assert_keeps_any_text(store)
        assert connection.exec_driver_sql("SHOW transaction_isolation").scalar() == "read committed"


@pytest.mark.parametrize("encoding", ["LATIN1", "EUC_JP"])
def test_an_encoding_that_lacks_characters_is_refused(servers, tmp_path, encoding):
    assert_refused(tmp_path, servers.postgres.fresh_url(encoding), f"{encoding}.*--encoding=UTF8")


def test_such_a_database_that_is_in_use_opens_with_a_warning(servers, tmp_path, monkeypatch, caplog):
    url = servers.postgres.fresh_url("LATIN1")
    with monkeypatch.context() as first_release:
        first_release.setattr(database, "_require_usable_postgresql", lambda connection: None)
        with started(tmp_path, url) as store:
            store.records.add(video := VideoRecord(state="ready", name="café", source={}))
    with started(tmp_path, url) as store:
        assert store.records.find(VideoRecord, video.id).name == "café"
    assert "--encoding=UTF8" in caplog.text


def test_an_old_postgresql_is_refused(servers, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_OLDEST_POSTGRESQL", 999)
    assert_refused(tmp_path, servers.postgres.fresh_url(), r"PostgreSQL 999 or later, and the server is \d+")


def test_a_postgresql_that_cannot_be_written_is_refused(servers, tmp_path):
    postgres, url = servers.postgres, servers.postgres.fresh_url()
    name = make_url(url).database
    postgres.execute(f"CREATE ROLE {name} LOGIN PASSWORD 'reader'")
    postgres.execute("REVOKE CREATE ON SCHEMA public FROM PUBLIC", url)
    as_reader = make_url(url).set(username=name, password="reader").render_as_string(hide_password=False)
    assert_refused(tmp_path, as_reader, "permission denied.*the owner of the database")
    with started(tmp_path, url):
        postgres.execute(f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {name}", url)
    assert_refused(tmp_path, as_reader, "may not read and change.*the owner of the database")
    postgres.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    assert_refused(tmp_path, url, "read-only; name the primary")


def test_an_sqlite_file_that_cannot_be_written_is_refused(tmp_path):
    with started(tmp_path):
        pass
    with (tmp_path / "vopkit.sqlite").open("r+b") as file:  # a later write version binds root too, unlike chmod
        file.seek(18)
        file.write(b"\x03")
    assert_refused(tmp_path, None, "readonly.*let this user write")
    assert_refused(tmp_path, f"sqlite:///{tmp_path}/vopkit.sqlite/below", "folder cannot be used")


def test_an_old_sqlite_is_no_obstacle_to_postgresql(servers, tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with started(tmp_path, servers.postgres.fresh_url()) as store:
        assert store.records.page(JobRecord, 1) == []


@pytest.mark.parametrize("command", [["serve", "--port", "0"], ["worker"]])
def test_an_old_sqlite_is_refused(tmp_path, monkeypatch, command):
    (tmp_path / "sitecustomize.py").write_text("import sqlite3\nsqlite3.sqlite_version_info = (3, 34, 1)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = run_vopkit(*command, data_dir=tmp_path, broker_url="redis://127.0.0.1:1")
    (message,) = done.stderr.splitlines()
    assert done.returncode and "SQLite 3.35 or later, and this Python has 3.34.1" in message
    assert "VOPKIT_DATABASE_URL" in message
