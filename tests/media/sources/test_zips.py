"""A DVD or pictures inside a zip."""

import random
import zipfile

import numpy as np
import pytest

from tests.sources import members_of, pictures, write_pictures, write_title, zipped
from vopkit.errors import InputError, LimitError
from vopkit.media.sources import dvd, files
from vopkit.media.sources.listing import list_zip
from vopkit.media.sources.opening import open_source
from vopkit.media.video.probe import probe
from vopkit.media.video.video import Video

METHODS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED]


@pytest.fixture
def png(tmp_path):
    return (write_pictures(tmp_path / "one", pictures(1, (16, 16))) / "1.png").read_bytes()


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "upload").write_bytes(content)
        return tmp_path / "upload"

    return save


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("prefix", ["", "./", "backup/film/", "film\\"])
@pytest.mark.parametrize("kind", ["dvd", "pictures"])
def test_a_zip_reads_as_its_folder(tmp_path, saved, kind, prefix, method):
    folder = tmp_path / "film"
    if kind == "dvd":
        write_title(folder / "VIDEO_TS", 1, pictures(30))
        write_pictures(folder, pictures(1))
    else:
        write_pictures(folder, pictures(30))
    members = members_of(folder, prefix)
    litter = {f"__MACOSX/{name}": b"twin" for name in members} | {f"{prefix}.DS_Store": b"", "empty/": b""}
    video, expected = Video.open(saved(zipped(members | litter, method))), Video.open(folder)
    assert (video.info, video.warnings) == (expected.info, [])
    for number in (27, 3, 14):
        assert np.array_equal(video.frame(number).luma, expected.frame(number).luma)


def test_what_lies_beside_the_pictures_is_left_out_with_a_warning(saved, png):
    members = {"take/1.png": png, "take/2.png": png, "take/masks/1.png": png, "notes.txt": b""}
    video = Video.open(saved(zipped(members)))
    assert video.info.frames == 2
    assert "masks/ and 1 more are left out" in video.warnings[0]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([], "holds no DVD title"),
        (["clip.mpg"], "such as clip.mpg"),
        (["a/1.png", "b/1.png"], "pictures in 2 folders, such as a/ and b/"),
        (["poster.png", "a/1.png", "a/2.png"], "pictures in 2 folders"),
        (["a/VTS_01_1.VOB", "b/VTS_01_1.VOB"], "one DVD"),
        (["VTS_01_1.VOB", "vts_01_1.vob"], "the same part"),
        (["1.png", "./1.png"], "1.png twice"),
        (["../1.png"], "leads out"),
        (["a\\..\\..\\1.png"], "leads out"),
        (["/1.png"], "leads out"),
        (["1" * 5000 + ".png"], "too long"),
    ],
)
def test_a_zip_that_is_not_one_video_is_refused(saved, png, names, cause):
    with pytest.raises(InputError, match=cause):
        open_source(saved(zipped(dict.fromkeys(names, png))))


def test_encryption_and_unusual_compression_are_refused(saved, png):
    encrypted = bytearray(zipped({"1.png": png}))
    encrypted[encrypted.rindex(b"PK\x01\x02") + 8] |= 1
    for content in (encrypted, zipped({"1.png": png}, zipfile.ZIP_LZMA), zipped({"1.png": png}, zipfile.ZIP_BZIP2)):
        with pytest.raises(InputError, match=r"1\.png is encrypted or compressed in an unusual way"):
            open_source(saved(content))


def test_limits_hold_before_anything_is_unpacked(saved, png, monkeypatch):
    with pytest.raises(LimitError, match="VOPKIT_MAX_UPLOAD_BYTES"):
        open_source(saved(zipped({"VTS_01_1.VOB": bytes(1001)})), most_bytes=1000)
    monkeypatch.setenv("VOPKIT_MAX_FRAME_WIDTH", "16")
    with pytest.raises(LimitError, match=r"1\.png has 20,000,000 bytes"):
        open_source(saved(zipped({"1.png": bytes(20_000_000)})))
    with pytest.raises(InputError, match=r"2\.png is empty"):
        open_source(saved(zipped({"1.png": png, "2.png": b""})))
    monkeypatch.setenv("VOPKIT_MAX_FRAMES", "5")
    with pytest.raises(LimitError, match="far too many files"):
        open_source(saved(zipped({f"{number}.txt": b"" for number in range(10_011)} | {"1.png": png})))


def test_a_probe_inflates_only_the_start_of_a_title(tmp_path, saved, monkeypatch):
    title = write_title(tmp_path, 1, pictures(3), parts=1) + bytes(2_000_000)
    inflated, inflate = [], files._Inflater._inflate
    source = open_source(saved(zipped({"VTS_01_1.VOB": title, "VTS_01_2.VOB": title})))
    monkeypatch.setattr(dvd, "_MOST_PROBED_BYTES", 100_000)
    monkeypatch.setattr(files._Inflater, "_inflate", lambda self, size: inflated.append(size) or inflate(self, size))
    assert probe(source).size_bytes == 2 * len(title)
    assert 0 < sum(inflated) < 1_000_000
    assert Video.open(source).info.frames == 6


def test_a_changed_byte_in_a_title_is_noticed(tmp_path, saved):
    write_title(tmp_path / "VIDEO_TS", 1, pictures(30))
    content = bytearray(zipped(members_of(tmp_path), zipfile.ZIP_STORED))
    content[3000] ^= 1
    with pytest.raises(InputError, match=r"damaged: VTS_01_1\.VOB"):
        Video.open(saved(content))


@pytest.mark.parametrize("method", METHODS)
def test_a_cut_or_garbled_zip_is_read_whole_or_refused(saved, png, method):
    whole, chance, refused = zipped({"1.png": png, "2.png": png}, method), random.Random(0), 0
    for trial in range(600):
        content = bytearray(whole[: chance.randrange(4, len(whole))] if trial % 5 == 0 else whole)
        place = chance.choice([chance.randrange(len(content)), -chance.randrange(min(130, len(content)))])
        content[place] = chance.randrange(256)
        try:
            for member in list_zip(saved(content), None).files:
                with files.joined([member]) as file:
                    assert file.read() in (png, b"")
        except InputError:
            refused += 1
    assert 200 < refused < 600


def test_seeks_in_deflated_parts_are_exact_and_start_from_a_checkpoint(saved, monkeypatch):
    monkeypatch.setattr(files, "_CHECKPOINT_BYTES", 50_000)
    chance = random.Random(1)
    parts = [chance.randbytes(400_000) + bytes(200_000), bytes(chance.choices(b"abc", k=333_333))]
    members = [*list_zip(saved(zipped({f"VTS_01_{n}.VOB": part for n, part in enumerate(parts, 1)})), None).files]
    whole = b"".join(parts)
    with files.joined(members) as first, files.joined(members) as second:
        for _ in range(300):
            start, size = chance.randrange(len(whole) + 10), chance.choice([1, 4096, 120_000])
            assert files.read_span(chance.choice([first, second]), start, size) == whole[start : start + size]
    read, read_part = [], files._read_part
    monkeypatch.setattr(files, "_read_part", lambda *span: read.append(span[-1]) or read_part(*span))
    with files.joined(members) as third:
        assert files.read_span(third, 360_000, 10) == whole[360_000:360_010]
    assert 0 < sum(read) < 100_000
