"""Aborts the multipart uploads of killed processes. A bucket charges for their parts, and lists no object for them."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from vopkit.store.storage.aws import BucketAccess

_LONGEST_UPLOAD = timedelta(days=1)
_SWEEP_SECONDS = 3600
_OWN_KEY = re.compile("(videos|jobs|uploads)/[0-9a-f]{32}/")  # other programs may share the bucket

log = logging.getLogger(__name__)


class MultipartUploads:
    """The unfinished multipart uploads below a prefix. A failure to abort them is logged, and never raised."""

    def __init__(self, access: BucketAccess, prefix: str | None) -> None:
        self._access, self._prefix = access, f"{prefix}/" if prefix else ""
        self._client: Any = None
        self._lock = threading.Lock()
        self._warned: set[str] = set()
        self._next_sweep = time.monotonic()

    def abort_under(self, folder: str) -> None:
        self._abort(f"{folder}/", lambda _key, _started: True)

    def abort_abandoned(self) -> None:
        """Abort the uploads that began too long ago to be still running. This asks the bucket once an hour at most."""
        if time.monotonic() >= self._next_sweep:
            self._next_sweep = time.monotonic() + _SWEEP_SECONDS
            cutoff = datetime.now(UTC) - _LONGEST_UPLOAD
            self._abort("", lambda key, started: bool(_OWN_KEY.match(key)) and started < cutoff)

    def _abort(self, start: str, is_dead: Callable[[str, datetime], bool]) -> None:
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            with self._lock:
                client = self._client = self._client or self._access.botocore_client()
            for upload in list(self._listed(self._prefix + start)):
                if is_dead(upload["Key"].removeprefix(self._prefix), upload["Initiated"]):
                    with suppress(client.exceptions.NoSuchUpload):  # another process was first
                        client.abort_multipart_upload(
                            Bucket=self._access.name, Key=upload["Key"], UploadId=upload["UploadId"]
                        )
        except ClientError as error:
            status = error.response["ResponseMetadata"]["HTTPStatusCode"]
            if status < 500 or status == 501:
                self._warn_once(
                    "the bucket refuses to list or abort unfinished multipart uploads, so their parts stay; allow "
                    "s3:ListBucketMultipartUploads and s3:AbortMultipartUpload, or add a lifecycle rule for them (%s)",
                    error,
                )
            else:
                self._warn_once("unfinished multipart uploads are left for a later sweep: %s", error)
        except (BotoCoreError, ValueError) as error:
            self._warn_once("unfinished multipart uploads are left for a later sweep: %s", error)

    def _listed(self, prefix: str) -> Iterator[dict[str, Any]]:
        paginator = self._client.get_paginator("list_multipart_uploads")
        for page in paginator.paginate(Bucket=self._access.name, Prefix=prefix):
            if prefix and page["ResponseMetadata"]["HTTPHeaders"].get("server") == "MinIO":
                # MinIO takes a prefix for one whole key.
                yield from (upload for upload in self._listed("") if upload["Key"].startswith(prefix))
                return
            yield from (upload for upload in page.get("Uploads", []) if upload["Key"].startswith(prefix))

    def _warn_once(self, message: str, error: Exception) -> None:
        with self._lock:
            if message not in self._warned:
                self._warned.add(message)
                log.warning(message, error)
