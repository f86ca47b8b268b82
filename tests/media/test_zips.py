"""A zip's directory, held to the module zipfile."""

import io
import random
import struct
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest

from tests.sources import crafted_zip, zipped
from vopkit.errors import InputError, LimitError
from vopkit.media.masks import archive
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sources.files import ZipMembers, joined
from vopkit.media.zips import HIDDEN, ZipDirectory, places_with

MASK = encode_label_map(np.eye(4, dtype=np.uint8))


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "a.zip").write_bytes(content)
        return tmp_path / "a.zip"

    return save


def contents(path):
    directory, found = ZipDirectory(path, "damaged"), {}
    places = list(range(len(directory.paths)))
    directory.check_members(places)
    for name, member in zip(directory.paths, ZipMembers(path, directory, places), strict=True):
        with joined([member]) as file:
            found[name] = file.read()
    return found


def test_a_directory_of_many_batches_keeps_each_path_with_its_file(saved):
    members = {f"{'._' * (n % 999 == 0)}{n}.png": b"%d" % n for n in range(12_000)}
    path = saved(zipped(members))
    assert contents(path) == members
    assert places_with(HIDDEN, ZipDirectory(path, "damaged").paths) == set(range(0, 12_000, 999))


class Pipe(io.BytesIO):
    """zipfile then puts each file's sizes after its data, as Finder and Java do."""

    def seek(self, *_):
        raise OSError


def random_zip(chance, monkeypatch):
    names = ["/".join(chance.choices(["a", "球", "é 1", ".b", "c."], k=chance.randint(1, 4))) for _ in range(6)]
    members = {name: chance.randbytes(chance.choice([0, 1, 40])) * chance.choice([1, 99]) for name in names}
    file = chance.choice([io.BytesIO, Pipe])()
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", chance.choice([30, 2**31 - 1]))
    with zipfile.ZipFile(file, "w") as written:
        written.comment = chance.choice([b"", b"x" * 65_000])
        written.mkdir("folder")
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)
            entry.extra, entry.comment = chance.choice([b"", b"UT\5\0\1abcd"]), chance.choice([b"", b"PK\1\2"])
            written.writestr(entry, content, chance.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED]))
    return chance.choice([b"", b"an unpacker"]) + file.getvalue() + chance.choice([b"", bytes(9)]), members


def test_what_zipfile_writes_is_read(saved, monkeypatch):
    for seed in range(100):
        data, members = random_zip(random.Random(seed), monkeypatch)
        assert contents(saved(data)) == members


def test_a_cut_or_garbled_zip_never_gives_other_content(saved, monkeypatch):
    chance, refused = random.Random(0), 0
    for trial in range(400):
        whole, members = random_zip(chance, monkeypatch)
        data = bytearray([whole, whole, whole[: chance.randrange(1, len(whole))], chance.randbytes(99)][trial % 4])
        data[chance.randrange(min(len(data), whole.rindex(b"PK\5\6") + 22))] = chance.randrange(256)
        try:
            assert set(contents(saved(data)).values()) <= {b"", *members.values()}
        except InputError:
            refused += 1
    assert 200 < refused < 400


@pytest.mark.parametrize(
    ("stored", "path"),
    [
        ("é.png".encode(), "é.png"),
        ("é.png".encode("cp437"), "é.png"),
        (b".\\a\\\\.\\1.png", "a/1.png"),
        (b"1.png\0.exe", "1.png"),
    ],
)
def test_a_name_is_read_as_its_writer_meant_it(saved, stored, path):
    assert contents(saved(crafted_zip([stored], b"x"))) == {path: b"x"}


def test_the_count_in_the_end_record_is_not_believed(saved, monkeypatch):
    path = saved(crafted_zip([b"%d" % number for number in range(10_003)]))  # it claims one file
    assert len(ZipDirectory(path, "damaged").paths) == 10_003
    monkeypatch.setenv("VOPKIT_MAX_FRAMES", "1")
    with pytest.raises(LimitError, match="far too many files"):
        ZipDirectory(path, "damaged")


def test_files_that_share_their_bytes_are_refused(saved):
    with pytest.raises(InputError, match="damaged"):
        ZipDirectory(saved(crafted_zip([b"1.png", b"2.png"], MASK, overlapping=True)), "damaged")


def test_a_huge_directory_or_path_is_refused(saved):
    with pytest.raises(LimitError, match=r"the path a/a/.{76}\.\.\. in the zip is too long"):
        ZipDirectory(saved(zipped({"a/" * 3000 + "1.png": b""})), "damaged")
    with (path := saved(b"")).open("wb") as file:
        file.seek(2**28)
        file.write(b"PK\5\6" + struct.pack("<8xII2x", 2**28, 0))
    with pytest.raises(LimitError, match="its directory is past"):
        ZipDirectory(path, "damaged")


@pytest.mark.parametrize("claimed", [10, 10**6])
def test_a_false_size_is_damage_and_no_more_than_it_is_unpacked(saved, tmp_path, claimed):
    data = bytearray(zipped({"1.png": bytes(10**5)}))
    struct.pack_into("<I", data, data.rindex(b"PK\1\2") + 24, claimed)
    with pytest.raises(InputError, match=r"damaged: 1\.png"):
        archive.unpack_archive(saved(data), tmp_path / "masks", (4, 4))
    assert (tmp_path / "masks/1.png").stat().st_size <= claimed


def test_a_link_is_unpacked_as_a_file_and_a_zip_in_a_zip_not_at_all(saved, tmp_path):
    link = zipfile.ZipInfo("1.png")
    link.external_attr = 0o120777 << 16
    archive.unpack_archive(saved(zipped({link: b"../a.zip", "2.zip": zipped({"2.png": MASK})})), tmp_path / "m", (4, 4))
    assert [(path.name, path.is_symlink()) for path in (tmp_path / "m").iterdir()] == [("1.png", False)]


def test_masks_that_would_fill_the_disk_are_not_unpacked(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(archive.shutil, "disk_usage", lambda _: SimpleNamespace(free=len(MASK)))
    with pytest.raises(OSError, match="no room for the unpacked masks"):
        archive.unpack_archive(saved(zipped({"1.png": MASK, "2.png": MASK})), tmp_path / "masks", (4, 4))
    assert not any((tmp_path / "masks").iterdir())


def test_the_masks_of_a_long_programme_are_counted_among_finders_twins(saved):
    names = [pattern % n for n in range(40_000) for pattern in (b"my masks/%d.png", b"__MACOSX/my masks/._%d.png")]
    assert archive.check_archive(saved(crafted_zip(names, b"P4 4 4\n\0\0\xf0\xf0")), (4, 4), 2**30) == 40_000
