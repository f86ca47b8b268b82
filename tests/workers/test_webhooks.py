from contextlib import ExitStack

import pytest
from sqlalchemy import select, update

from tests.harness.in_process import ARCHIVE, KEYS
from tests.harness.receiver import Receiver
from tests.harness.servers import free_port
from tests.harness.service import serving, wait_until
from tests.workers.test_leases import add_job, expire
from vopkit.errors import InputError
from vopkit.settings import Settings, load_settings
from vopkit.store.database import transaction
from vopkit.store.models import JobRecord, WebhookMessage
from vopkit.workers.webhooks import MOST_TRIES, pause_after, sending_webhooks

SECRET = "whsec_" + "QUJD" * 8


@pytest.fixture
def receiver():
    with Receiver() as running:
        yield running


def sending(store, service=None, **owners):
    entries = ",".join(f"{name} {each.url} {each.secret}" for name, each in owners.items())
    own = {"webhook_url": service.url, "webhook_secret": service.secret} if service else {}
    return sending_webhooks(store.outbox, Settings(owner_webhooks=entries, **own).webhooks(), {"archive", "newsroom"})


def cancelled_job(store, owner="default"):
    return store.records.cancel_job(add_job(store, owner=owner).id)


def undelivered(store):
    with transaction(store.engine) as session:
        return session.scalars(select(WebhookMessage.id)).all()


def test_every_way_to_end_or_pause_is_told_once_and_nothing_else_is(store, receiver):
    def finished(**values):
        job = add_job(store)
        store.leases.hand_back(store.leases.claim_next(JobRecord))
        store.leases.finish(store.leases.claim_next(JobRecord), **values)
        return store.records.find(JobRecord, job.id)

    done, failed = finished(state="succeeded"), finished(state="failed", error='a "quoted" cause, ü')
    paused = finished(state="needs_input", question={"frame": 7, "objects": [2]})
    cancelled = store.records.cancel_job(cancelled_job(store).id)
    store.records.delete_job(done)
    store.records.delete_job(paused)
    crashing = add_job(store)
    for end in (store.leases.requeue_stale, store.leases.fail_exhausted):
        store.leases.claim_next(JobRecord)
        expire(store)
        end(JobRecord)
    with sending(store, receiver):
        wait_until(lambda: not undelivered(store), 30)
    assert receiver.events() == [
        ("job.succeeded", done.id),
        ("job.failed", failed.id),
        ("job.needs_input", paused.id),
        ("job.cancelled", cancelled.id),
        ("job.cancelled", paused.id),
        ("job.failed", crashing.id),
    ]
    assert receiver.accepted[1]["data"]["error"] == 'a "quoted" cause, ü'
    assert receiver.accepted[2]["data"] == {
        "id": paused.id,
        "owner": "default",
        "state": "needs_input",
        "error": None,
        "question": {"frame": 7, "objects": [2]},
        "video_id": paused.video_id,
        "parent_id": None,
        "is_export": False,
    }


def test_an_owner_hears_only_of_its_own_jobs_and_a_hanging_receiver_delays_no_other(store, receiver):
    with Receiver() as archive, Receiver() as newsroom, sending(store, receiver, archive=archive, newsroom=newsroom):
        archive.may_answer.clear()
        first = cancelled_job(store, "archive")
        wait_until(lambda: archive.tries, 30)
        second = cancelled_job(store, "newsroom")
        wait_until(lambda: newsroom.accepted and len(receiver.accepted) == 2, 30)
        assert (newsroom.events(), archive.accepted) == ([("job.cancelled", second.id)], [])
        archive.may_answer.set()
        wait_until(lambda: not undelivered(store), 30)
    assert archive.events() == [("job.cancelled", first.id)]


def test_two_senders_share_the_messages(store, receiver):
    jobs = [cancelled_job(store) for _ in range(12)]
    with sending(store, receiver), sending(store, receiver):
        wait_until(lambda: not undelivered(store), 30)
    assert sorted(receiver.events()) == [("job.cancelled", job.id) for job in jobs]


@pytest.mark.embedded_only
def test_a_redirect_is_not_followed_and_the_last_try_is_logged_without_the_address(store, receiver, caplog):
    receiver.status, job = 307, cancelled_job(store)
    with transaction(store.engine) as session:
        session.execute(update(WebhookMessage).where(WebhookMessage.recipient == "*").values(tries=MOST_TRIES - 1))
    assert store.outbox.count_retried(None) == 1
    with sending(store, receiver):
        wait_until(lambda: not undelivered(store), 30)
    (record,) = [record for record in caplog.records if record.name == "vopkit.workers.webhooks"]
    assert (len(receiver.tries), record.levelname) == (1, "ERROR")
    assert "answered 307" in record.message
    assert job.id in record.message
    assert "private" not in record.message
    assert round(sum(map(pause_after, range(1, MOST_TRIES))) / 86400) == 3


@pytest.mark.embedded_only
def test_both_secrets_sign_while_one_is_being_replaced(store, receiver):
    for secrets in (f"{SECRET} {receiver.secret}", f"{receiver.secret} {SECRET}"):
        cancelled_job(store)
        webhooks = Settings(webhook_url=receiver.url, webhook_secret=secrets).webhooks()
        with sending_webhooks(store.outbox, webhooks, set()):
            wait_until(lambda: not undelivered(store), 30)
    assert len(receiver.accepted) == len(receiver.tries) == 2


def test_a_message_outlasts_a_failing_receiver_and_a_killed_service(tmp_path, clip, receiver):
    receiver.status = 500
    hooks = f"archive {receiver.url} {receiver.secret}, nobody http://127.0.0.1:{free_port()} {SECRET}"
    with ExitStack() as running:
        service = running.enter_context(serving(tmp_path, api_keys=KEYS, owner_webhooks=hooks))
        service.client.headers.update(ARCHIVE)
        job = service.wait(service.submit(service.upload(clip), end=3), "succeeded")
        service.command.wait_for_line("archive's webhook answered 500")
        wait_until(lambda: service.store.outbox.take("archive", 1))  # as if it was being sent
        assert "'nobody', who has no API key" in service.command.output()
        service.command.kill()
        receiver.status = 200
        running.enter_context(serving(tmp_path, "--workers", "0", api_keys=KEYS, owner_webhooks=hooks))
        wait_until(lambda: receiver.accepted)
    assert receiver.events() == [("job.succeeded", job["id"])]
    assert receiver.tries[0] == receiver.tries[-1]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"webhook_url": "https://example.org"}, "VOPKIT_WEBHOOK_SECRET .* needs a secret"),
        ({"webhook_url": "https://example.org", "webhook_secret": "whsec_c2hvcnQ="}, "at least 16 bytes"),
        ({"webhook_url": "https://example.org", "webhook_secret": "hidden words, not base64!"}, "in base64"),
        ({"webhook_secret": SECRET}, "VOPKIT_WEBHOOK_SECRET .* no address"),
        ({"webhook_url": "example.org/hidden", "webhook_secret": SECRET}, "VOPKIT_WEBHOOK_URL .* https://"),
        ({"webhook_url": "https://example.org:hidden", "webhook_secret": SECRET}, "VOPKIT_WEBHOOK_URL"),
        ({"owner_webhooks": "archive https://example.org/hidden"}, "VOPKIT_OWNER_WEBHOOKS .* entry 1"),
        ({"owner_webhooks": f"* https://example.org {SECRET}"}, "entry 1 is not an owner"),
        ({"owner_webhooks": f"a https://example.org {SECRET}, b ftp://hidden {SECRET}"}, "in entry 2, the address"),
        ({"owner_webhooks": f"a https://example.org {SECRET}, a https://example.org {SECRET}"}, "an earlier entry"),
    ],
)
def test_a_webhook_that_cannot_work_stops_the_start_and_is_not_quoted(settings, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        load_settings(**settings)
    assert "hidden" not in str(refusal.value)
    assert SECRET.lower() not in str(refusal.value).lower()
