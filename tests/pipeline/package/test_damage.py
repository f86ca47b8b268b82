"""Packages that were zipped again, edited or damaged."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import vopkit
from tests.sources import zipped
from vopkit.pipeline.package import files

STORED = Path(__file__).parents[2] / "data/package-v1.zip"


@pytest.fixture
def opened(tmp_path):
    def open_with(changes, method=zipfile.ZIP_DEFLATED):
        with zipfile.ZipFile(STORED) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        (tmp_path / "a.zip").write_bytes(zipped(members | changes, method))
        return vopkit.open_package(tmp_path / "a.zip")

    return open_with


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_any_method_of_zipfile_is_read_and_a_bomb_is_not(opened, method, monkeypatch):
    package, stored = opened({}, method), vopkit.open_package(STORED)
    assert np.array_equal(list(package), list(stored))
    assert np.array_equal(package.cutout(2, 3), stored.cutout(2, 3))
    monkeypatch.setattr(files, "_MOST_WHOLE_BYTES", 10**5)
    monkeypatch.setenv("VOPKIT_MAX_FRAME_WIDTH", "1")
    with pytest.raises(vopkit.InputError, match="has 200,000 bytes, past the limit"):
        opened({"manifest.json": bytes(200_000)}, method)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("settings", {"end": "4"}, r"settings\.end"),
        ("settings", {"end": 0}, "no possible video"),
        ("settings", {"outputs": [[]]}, r"settings\.outputs\.0"),
        ("source", {"frame_rate_fraction": "1e999999999"}, "no possible video"),
        ("objects", [{}], r"objects\.0\.id"),
        ("layers", None, "layers"),
        ("events", [0] * 5_000_000, "limit of 5,000,000 values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_manifest_is_refused_on_opening(opened, key, value, cause):
    manifest = vopkit.open_package(STORED).manifest
    manifest[key] = manifest[key] | value if isinstance(value, dict) else value
    with pytest.raises(vopkit.InputError, match=cause):
        opened({"manifest.json": json.dumps(manifest)})
