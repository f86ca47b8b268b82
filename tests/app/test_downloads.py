"""The zip of a package, which is built while it streams, and the names of downloads."""

import io
import random
import re
import struct
import threading
import zipfile
from datetime import datetime
from urllib.parse import unquote

import pytest

from vopkit.app import downloads
from vopkit.pipeline.spec.schema import ObjectChoice
from vopkit.store.storage.packages import PackageFile


class Folder:
    """Stands in for a storage, which would take seconds to fill with so many files."""

    def __init__(self, contents, on_read=lambda: None):
        self.contents, self.reads, self._on_read = contents, [], on_read

    def download(self):
        return self

    def read(self, key, span):
        self.reads.append(len(span))
        self._on_read()
        return self.contents[key][span.start : span.stop]

    def zipped(self, files=None):
        whole = [PackageFile(name, name, range(len(content))) for name, content in self.contents.items()]
        return downloads._zip(self, files or whole, datetime(2026, 1, 2))


def test_files_of_any_size_come_back_and_very_many_become_zip64():
    chance = random.Random(0)
    contents = {"large.mov": chance.randbytes(2**21 + 5), "empty.csv": b"", "exact.m4v": chance.randbytes(2**20)}
    contents |= {f"alpha/{number}.png": chance.randbytes(number) for number in range(40)}
    files = [PackageFile(name, name, range(len(content))) for name, content in contents.items()]
    files += [PackageFile(f"labels/{number}.txt", "", range(0)) for number in range(2**16)]
    zipped = b"".join(Folder(contents).zipped(files))
    with zipfile.ZipFile(io.BytesIO(zipped)) as archive:
        assert {name: archive.read(name) for name in contents} == contents
        assert archive.namelist() == [file.path for file in files]
        entry = archive.getinfo("large.mov")
        assert (entry.date_time, entry.external_attr >> 16) == ((2026, 1, 2, 0, 0, 0), 0o100644)
    assert b"PK\x06\x06" in zipped[-200:]  # Zip64's end record


def test_a_file_past_four_gibibytes_is_announced_as_zip64():
    stream = Folder({"large.mov": bytes(2**25)}).zipped([PackageFile("large.mov", "large.mov", range(2**32))])
    assert struct.unpack_from("<H", next(stream), 30 + len("large.mov")) == (1,)  # the id of its extra field
    stream.close()


def test_text_is_compressed_and_other_files_are_not():
    zipped = b"".join(Folder({"frames.csv": bytes(50_000), "cutout.mov": bytes(50_000)}).zipped())
    with zipfile.ZipFile(io.BytesIO(zipped)) as archive:
        assert archive.getinfo("frames.csv").compress_size < 1000
        assert archive.getinfo("cutout.mov").compress_size >= 50_000


def test_small_files_are_read_several_at_once():
    together = threading.Barrier(4, timeout=30)
    folder = Folder({f"{number}.png": b"plane" for number in range(12)}, together.wait)
    assert b"".join(folder.zipped()).count(b"plane") == 12


def test_neighbours_in_a_bundle_share_requests():
    bundle = random.Random(0).randbytes(3 * 2**20)
    starts = [*range(8, 1_500_000, 30_000), 2_000_000]
    files = [PackageFile(f"{start}.png", "bundle", range(start, start + 30_000)) for start in starts]
    folder = Folder({"bundle": bundle})
    with zipfile.ZipFile(io.BytesIO(b"".join(folder.zipped(files)))) as archive:
        assert all(archive.read(path) == bundle[span.start : span.stop] for path, _, span in files)
    assert len(folder.reads) == 3


def test_a_slow_client_is_not_run_far_ahead_of():
    folder = Folder({"large.mov": bytes(64 * 2**20)})
    stream = folder.zipped()
    assert len(next(stream)) < 2 * 2**20
    stream.close()
    assert sum(folder.reads) <= 16 * 2**20


def test_only_a_few_of_an_owners_downloads_read_ahead():
    folders = [Folder({"large.mov": bytes(20 * 2**20)}) for _ in range(7)]
    streams = [folder.zipped() for folder in folders]
    for stream in streams:
        next(stream)
    assert [len(folder.reads) for folder in folders[4:]] == [1, 1, 1]
    assert {len(b"".join(stream)) // 2**20 for stream in streams} == {19}


def names(video, *labels):
    objects = [ObjectChoice(id=i, label=label) for i, label in enumerate(labels, 1)]
    return downloads.DownloadNames(video, "unnamed", objects)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("objects/1.mov", "holiday-balloon.mov"),
        ("objects/2.webm", "holiday-Dog-2.webm"),
        ("objects/4/000007.png", "holiday-object-4-000007.png"),
        ("mattes/1/000007.png", "holiday-balloon-matte-000007.png"),
        ("preview.mp4", "holiday-preview.mp4"),
    ],
)
def test_a_file_is_named_after_the_video_and_its_object(path, name):
    assert names("holiday.mpg", "balloon", "Dog", "dog", None).of_file(path) == name


def test_a_package_is_named_after_its_object_if_it_has_only_one():
    assert names("Füße.m2ts", "風船").of_package() == "Füße-風船.zip"
    assert names("holiday.mpg", "balloon", "dog").of_package() == "holiday.zip"
    assert names(None, None).of_package() == "unnamed.zip"


def test_any_text_gives_a_safe_name_that_survives_the_header():
    chance = random.Random(0)
    for _ in range(300):
        video, label = (
            "".join(chance.choices("aé風🎈 ./\\\"';%:\r\n\0\u202e\ud800", k=chance.randrange(200))) for _ in "ab"
        )
        name = names(video, label.replace("\0", "").replace("\ud800", "")).of_file("mattes/1/000000.png")
        assert re.fullmatch(r'[^. ][^/\\":%]*', name)
        assert name.isprintable()
        assert len(name.encode()) < 255
        header = downloads._disposition("inline", name)["Content-Disposition"]
        plain, full = re.fullmatch(
            r"""inline; filename="([\w .()-]+)"(?:; filename\*=UTF-8''([\w%.~-]+))?""", header, re.ASCII
        ).groups()
        assert (unquote(full) if full else plain) == name
