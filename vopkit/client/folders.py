"""A folder of a DVD or of pictures as the zip in which it is uploaded."""

import asyncio
import os
import zipfile
from contextlib import suppress
from pathlib import Path

from vopkit.client.connection import ProgressReporter
from vopkit.errors import InputError
from vopkit.media.sources.files import joined
from vopkit.media.sources.listing import list_folder

_CHUNK = 2**20


def folder_version(folder: Path) -> list[tuple[str, int, int]]:
    """What tells whether a folder's video has changed. Other files, such as packages saved there, do not count."""
    with suppress(InputError, OSError):  # submitting it reports those
        return [(file.name, file.size, file.path.stat().st_mtime_ns) for file in list_folder(folder).files]
    return []


async def write_zip(folder: Path, target: Path, progress: ProgressReporter) -> None:
    """Store the folder's video in a zip. The same files always give the same bytes, so an upload can be resumed."""
    version, files = folder_version(folder), list_folder(folder).files
    done, total = 0, sum(file.size for file in files)
    with zipfile.ZipFile(target, "w") as archive:
        for file in files:
            member = zipfile.ZipInfo(os.fsencode(file.name).decode(errors="replace").replace("\\", "_"))
            member.file_size = file.size  # so that a large one gets Zip64's fields
            with joined([file]) as source, archive.open(member, "w") as output:
                while chunk := source.read(_CHUNK):
                    done += output.write(chunk)
                    progress.show("zipping", done / total)
                    await asyncio.sleep(0)  # other videos go on, and Ctrl-C gets through
    if folder_version(folder) != version:
        raise InputError("the folder changed while it was being zipped")
