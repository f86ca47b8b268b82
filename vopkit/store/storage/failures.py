"""The errors of the storage, and how obstore's are turned into them."""

import errno
import html
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError

from vopkit.errors import VopkitError

OUTAGE = "the storage cannot be used at the moment"
NO_CREDENTIALS = (
    "there are no credentials for the bucket; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
)

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)
_NO_BUCKET = "<Code>NoSuchBucket<"
_REFUSED = "the storage refuses the service's credentials; check the AWS_* variables and the bucket's policy"
_WRONG_REGION = re.compile(
    "redirect without LOCATION|"
    "<Code>(PermanentRedirect|AuthorizationHeaderMalformed|IllegalLocationConstraintException|InvalidRegion(Name)?)<"
)
_NAMED_REGION = re.compile(
    r"""(?:expecting ['"]|<Region>|<Endpoint>[^<]*s3[.-](?=[a-z-]+-\d))([\w-]{1,64})""", re.ASCII
)
# What to do about each mistake, by a pattern in obstore's text. The first that matches counts.
_REMEDIES = {
    f"{_NO_BUCKET}|<Code>InvalidBucketName<": "the bucket that VOPKIT_STORAGE_URL names does not exist; create it",
    "<Code>RequestTimeTooSkewed<": "the storage finds this machine's clock wrong; set it right",
    "<Code>(ExpiredToken|InvalidToken|InvalidAccessKeyId)<": _REFUSED,
    "invalid peer certificate|InvalidCertificate": (
        "the storage's certificate is not trusted, or is not for its address; name a private CA in AWS_CA_BUNDLE"
    ),
    "InvalidContentType|HTTP request (was sent )?to (an )?HTTPS": "swap http and https in AWS_ENDPOINT_URL",
    "/latest/(api/token|meta-data)": NO_CREDENTIALS,  # the instance's metadata is the last place to be asked
}

log = logging.getLogger(__name__)


class StorageError(VopkitError):
    """The storage is unavailable, or refuses the request."""


class StorageSetupError(StorageError):
    """The storage is set up wrongly, so waiting will not help. This stops a start, but not a running service."""


class WrongRegionError(StorageSetupError):
    """The bucket is not in the region that requests are signed for. `region` is the right one, if that is known."""

    def __init__(self, region: str | None) -> None:
        self.region = region
        super().__init__(
            f"the bucket is in the region {region}; set AWS_REGION={region}"
            if region
            else "the bucket is in another region; set AWS_REGION to that one"
        )


def region_named_in(answer: str) -> str | None:
    """Return the region that the body of an S3 error gives as the bucket's."""
    found = _NAMED_REGION.search(html.unescape(answer))
    return found[1] if found else None


def is_panic(error: BaseException) -> bool:
    """Return whether obstore's Rust code has panicked. That class is no Exception, and cannot be imported."""
    return type(error).__name__ == "PanicException"


@contextmanager
def translating_errors(*, missing_is_failure: bool = False) -> Iterator[None]:
    """Turn obstore's errors into those that `Files` promises.

    obstore tells most causes apart only in its text. That text names hosts and paths, so it goes only to the log.
    """
    try:
        yield
    except (BaseError, OSError) as error:
        text = str(error).partition("\n\nDebug source")[0]
        in_text = re.search(r"LocalFileSystem.*\(os error (\d+)\)", text)
        number = int(in_text[1]) if in_text else getattr(error, "errno", None)
        if number in _DISK_FULL:
            raise OSError(number, os.strerror(number)) from error
        missing = isinstance(error, FileNotFoundError) or number == errno.ENOTDIR
        if missing and not (missing_is_failure or _NO_BUCKET in text):
            raise FileNotFoundError(errno.ENOENT, "there is no such stored file") from error
        log.warning("the storage failed: %s", " ".join(text.split())[:500])
        if number in _READ_ONLY:
            remedy = f"the storage's folder cannot be used ({os.strerror(number)}); let this user write to it"
            raise StorageSetupError(remedy) from error
        raise _bucket_error(error) from error
    except BaseException as error:
        if not is_panic(error):
            raise
        raise StorageSetupError("no request to the bucket can be made; check the AWS_* variables") from error


def _bucket_error(error: Exception) -> StorageError:
    text = str(error)
    if _WRONG_REGION.search(text):
        return WrongRegionError(region_named_in(text))
    for pattern, remedy in _REMEDIES.items():
        if re.search(pattern, text):
            return StorageSetupError(remedy)
    refused = isinstance(error, PermissionDeniedError | UnauthenticatedError) or re.search("status code: 40[13]", text)
    passes = OUTAGE in text or "<Code>QuotaExceeded<" in text  # the first comes from a profile's source of credentials
    return StorageSetupError(_REFUSED) if refused and not passes else StorageError(OUTAGE)
