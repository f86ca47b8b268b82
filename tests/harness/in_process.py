"""The API in the test's own process, with no broker and no worker: it starts at once, and its jobs stay queued."""

from contextlib import contextmanager

from fastapi.testclient import TestClient

from vopkit.app.auth.keys import required_keys
from vopkit.app.main import create_app
from vopkit.settings import Settings
from vopkit.workers.broker import Broker

KEYS = "archive:first-key, archive:second-key, newsroom:third:key"


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


ARCHIVE, NEWSROOM = bearer("first-key"), bearer("third:key")


@contextmanager
def api(store, folder, address="127.0.0.1", **settings):
    """A client of an API that believes it listens on `address`."""
    settings = Settings(data_dir=folder, **settings)
    app = create_app(settings, store, Broker(settings), required_keys(settings, store.engine, address))
    with TestClient(app, base_url="http://localhost:8000") as client:
        yield client


def job_spec(video, **settings):
    objects = [{"id": 1, "prompts": [{"box": [20, 24, 48, 48]}]}]
    return {"video_id": video["id"], "objects": objects, "tracker": "paper", "outputs": ["alpha"]} | settings
