from datetime import timedelta

import pytest

from tests.harness.scripted_bucket import EMPTY_LIST, answered_by, refusal, reply
from tests.harness.servers import BUCKET
from vopkit.settings import Settings
from vopkit.store.storage import multipart
from vopkit.store.storage.files import Files

VIDEO = f"videos/{'a' * 32}"


def left_after(action, s3, keys):
    """Leave an upload of each key as a killed process does, and return the keys of those that outlast `action`."""
    url = s3.fresh_url()
    prefix = url.removeprefix(f"s3://{BUCKET}/")
    for key in keys:
        place = {"Bucket": BUCKET, "Key": prefix + key}
        upload = s3.client.create_multipart_upload(**place)
        s3.client.upload_part(**place, UploadId=upload["UploadId"], PartNumber=1, Body=b"part")
    action(Files(Settings(storage_url=url)))
    found = (upload["Key"] for upload in s3.client.list_multipart_uploads(Bucket=BUCKET).get("Uploads", []))
    return sorted(key.removeprefix(prefix) for key in found if key.startswith(prefix))


def test_deleting_a_folder_aborts_its_uploads_and_no_others(servers):
    keys = ["/jobs/1/a", "/jobs/1/a", "/jobs/1/b/ö +", "/jobs/10/a"]
    assert left_after(lambda files: files.delete_folder("jobs/1"), servers.s3, keys) == ["/jobs/10/a"]


def test_the_sweep_aborts_only_the_services_own_old_uploads(servers, monkeypatch):
    others = [f"-other/{VIDEO}/source", "/backup.tar", f"/nested/{VIDEO}/source"]
    keys = [*others, f"/{VIDEO}/source"]
    monkeypatch.setattr(multipart, "_LONGEST_UPLOAD", timedelta(days=36500))  # moto dates every upload to 2010
    assert left_after(Files.remove_abandoned, servers.s3, keys) == keys
    monkeypatch.setattr(multipart, "_LONGEST_UPLOAD", timedelta(0))
    assert left_after(Files.remove_abandoned, servers.s3, keys) == others


@pytest.mark.parametrize("forbidden", ["?uploads", "?uploadId"])
def test_a_policy_that_forbids_it_costs_one_warning(caplog, forbidden):
    upload = f"<Key>{VIDEO}/source</Key><UploadId>1</UploadId><Initiated>2020-01-01T00:00:00Z</Initiated>"
    refused = []

    def answer(request):
        if forbidden in request.path:
            refused.append(request.path)
            refusal(403, "AccessDenied")(request)
        else:
            reply(
                request, body=f"<R><Upload>{upload}</Upload></R>".encode() if "?uploads" in request.path else EMPTY_LIST
            )

    with answered_by(answer) as files:
        for _ in range(2):
            files.delete_folder(VIDEO)
            files.remove_abandoned()
    assert len(refused) == 3  # the second sweep comes too soon to ask
    (warning,) = caplog.messages
    assert "s3:AbortMultipartUpload" in warning
