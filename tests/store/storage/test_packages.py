"""Packages in the storage, with their images single or in bundles."""

import io
import random
import shutil
import zipfile
from types import SimpleNamespace

import pytest

from tests.harness.service import names_in
from tests.pipeline.test_stored_files import DATA
from vopkit.errors import VopkitError
from vopkit.settings import Settings
from vopkit.store.storage.files import Files
from vopkit.store.storage.packages import StoredPackage, bundle_images

RELEASED_BUNDLE = (DATA / "images-v1.bundle").read_bytes()


@pytest.fixture
def stored(tmp_path):
    files, folder = Files(Settings(data_dir=tmp_path)), tmp_path / "files" / "package"

    def fill(contents):
        shutil.rmtree(folder, ignore_errors=True)
        for name, content in contents.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)

    def read(file):
        return files.read(file.key)[file.span.start : file.span.stop]

    return SimpleNamespace(package=StoredPackage(files, "package"), folder=folder, fill=fill, read=read)


@pytest.mark.parametrize("seed", range(5))
def test_bundles_give_every_file_back(stored, seed):
    chance = random.Random(seed)
    numbers = {0, 999, 1000, 999_999, 1_000_000, *chance.sample(range(3000), 20)}
    names = [f"{folder}/{number:06}.png" for folder in ("alpha", "objects/1", "mattes/1") for number in numbers]
    contents = {name: chance.randbytes(chance.randrange(1, 300)) for name in names}
    single = {"objects/2/000001.png": bytes(2**18 + 1), "objects/2/000002.png": b"", "roi/000000.vkr": b"still"}
    contents |= single | {"objects/2/000000.png": b"before", "objects/2/000003.png": b"after"}
    stored.fill(contents)
    bundle_images(stored.folder, lambda: None)

    left = {path.relative_to(stored.folder).as_posix() for path in stored.folder.rglob("*.*")}
    assert {name for name in left if not name.endswith(".bundle")} == set(single)
    assert [(file.path, stored.read(file)) for file in stored.package.contents()] == sorted(contents.items())
    assert {name: stored.read(stored.package.find(name)) for name in contents} == contents
    for absent in ("alpha/999998.png", "alpha/500000.png", "alpha/0000000.png", "alpha/000.bundle", "alpha"):
        assert stored.package.find(absent) is None


def test_a_released_bundle_opens(stored):
    stored.fill({"alpha/000.bundle": RELEASED_BUNDLE})
    with zipfile.ZipFile(DATA / "package-v1.zip") as package:
        planes = {name: package.read(name) for name in package.namelist() if name.startswith("alpha/0")}
    assert len(planes) > 1
    assert {file.path: stored.read(file) for file in stored.package.contents()} == planes


def test_a_cut_or_junk_bundle_is_named_as_damaged(stored):
    chance, size = random.Random(0), len(RELEASED_BUNDLE)
    cut = [RELEASED_BUNDLE[:length] for length in (0, 4007, 4008, size - 1, *chance.sample(range(size), 20))]
    junk = [RELEASED_BUNDLE[:kept] + chance.randbytes(size - kept) for kept in (0, 8, 100) for _ in range(5)]
    for content in (*cut, *junk, RELEASED_BUNDLE + b"more"):
        stored.fill({"alpha/000.bundle": content})
        for use in (stored.package.contents, lambda: stored.package.find("alpha/000000.png")):
            with pytest.raises(VopkitError, match=r"alpha/000\.bundle is damaged"):
                use()


def test_a_later_version_is_named(stored):
    stored.fill({"alpha/000.bundle": b"VKPB\x02" + RELEASED_BUNDLE[5:]})
    with pytest.raises(VopkitError, match="format version 2"):
        stored.package.contents()


def test_only_a_bucket_holds_bundles_and_no_client_can_tell(service, stack, video):
    job = service.submit(video, outputs="alpha", end=4)
    package, planes = service.package(job), [f"alpha/{number:06}.png" for number in range(4)]
    assert [name for name in names_in(package) if name.startswith("alpha/")] == planes
    kept = [key.removeprefix("1/package/") for key in service.stored(f"jobs/{job['id']}") if "/alpha/" in key]
    assert kept == (["alpha/000.bundle"] if stack.name == "cluster" else planes)

    link, archive = f"{job['links']['self']}/files", zipfile.ZipFile(io.BytesIO(package))
    listed = {"path": "alpha/", "count": 4, "bytes": sum(len(archive.read(name)) for name in planes)}
    assert listed in service.client.get(link).json()["items"]
    assert all(service.client.get(f"{link}/{name}").content == archive.read(name) for name in planes)
    part = service.client.get(f"{link}/{planes[1]}", headers={"Range": "bytes=20-99999"})
    assert (part.status_code, part.content) == (206, archive.read(planes[1])[20:])
    assert {service.client.get(f"{link}/alpha/{name}").status_code for name in ("000.bundle", "000004.png")} == {404}
