"""The costliest previews, results and downloads that `benchmarks.cost` asks for, and the jobs that they need.

The job on 500,000 frames is a short one whose stored index, notes and files are repeated, since tracking it would take
hours.
"""

import json
import shutil
import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from sqlalchemy import update

from benchmarks.costly_requests import ROOM, SIZES, Request, Targets, as_json
from tests.harness.service import Service
from tests.sources import zipped
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import write_mpeg
from vopkit.media.video.frame_index import FrameIndex
from vopkit.store.database import transaction
from vopkit.store.models import JobRecord, VideoRecord
from vopkit.store.storage.packages import bundle_images

_LONGEST = 500_000  # frames
_SHOT_FRAMES = 10


def prepare(service: Service, folder: Path, videos: dict[str, str]) -> dict[str, str]:
    """Return the paths of the jobs and videos that `CASES` name."""
    paths = {}
    for name, (size, draw) in _MASKS.items():
        mask = encode_label_map(draw(*SIZES[size]))
        fields = {"video_id": videos[size], "outputs": "shapes" if name == "rings" else "alpha"}
        job = service.client.post("/v1/jobs", data=fields, files={"alpha": zipped({"0.png": mask, "1.png": mask})})
        paths[name] = service.wait(job.raise_for_status().json(), "succeeded")["links"]["self"]
    width, height = SIZES["4k"]
    noise = np.random.default_rng(0).integers(0, 256, (height, width, 3), np.uint8)
    write_mpeg(folder / "noise.m2v", [noise, np.roll(noise, 2, 1)])
    paths["noise"] = service.ready_video(folder / "noise.m2v")["links"]["self"]
    video = service.ready_video(folder / "sd.m2v")
    job = service.wait(service.submit(video, tracker="fast"), "succeeded")
    _lengthen(service, folder, video["id"], job["id"])
    return paths | {"long video": video["links"]["self"], "long": job["links"]["self"]}


def _lengthen(service: Service, folder: Path, video_id: str, job_id: str) -> None:
    store = service.store
    video, job = store.records.find(VideoRecord, video_id), store.records.find(JobRecord, job_id)
    index_path = store.files.local_path(video.index_key, folder)
    index = FrameIndex.from_bytes(index_path.read_bytes())
    records = np.resize(index.records, _LONGEST)
    records["time"], records["cut"][_SHOT_FRAMES::_SHOT_FRAMES] = np.arange(_LONGEST) / 25, True
    index_path.write_bytes(replace(index, records=records).to_bytes())
    with transaction(store.engine) as session:
        source, extent = video.source | {"frames": _LONGEST}, {"start": 0, "end": _LONGEST, "events": []}
        session.execute(update(VideoRecord).where(VideoRecord.id == video_id).values(source=source))
        session.execute(update(JobRecord).where(JobRecord.id == job_id).values(course=extent))
    with closing(sqlite3.connect(store.files.local_path(job.mask_store_key, folder))) as masks, masks:
        (notes,) = masks.execute("SELECT notes FROM planes WHERE leg = 'result'").fetchone()
        rows = ((frame, notes) for frame in range(2, _LONGEST))
        masks.executemany("INSERT INTO planes (leg, frame, notes) VALUES ('result', ?, ?)", rows)
    package = store.files.local_path(job.package_folder, folder)
    for frame in range(1000):
        (package / f"alpha/{frame:06}.png").write_bytes(b"0")
    bundle_images(package, lambda: None)
    for thousand in range(1, _LONGEST // 1000):
        shutil.copy(package / "alpha/000.bundle", package / f"alpha/{thousand:03}.bundle")


def _whole(width: int, height: int) -> np.ndarray:
    middle = width // 2, height // 2
    return cv2.ellipse(np.zeros((height, width), np.uint8), middle, middle, 0, 0, 360, 1, -1)


def _apart(width: int, height: int) -> np.ndarray:
    labels = np.zeros((height, width), np.uint8)
    for i in range(1, 256):
        cv2.circle(labels, ((2 * (i % 16) + 1) * width // 32, (2 * (i // 16) + 1) * height // 32), 40, i, -1)
    return labels


def _mingled(width: int, height: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 256, (height // 24, width // 16), np.uint8).repeat(24, 0).repeat(16, 1)


def _rings(width: int, height: int) -> np.ndarray:
    ring = np.pad(1 - np.pad(np.ones((4, 4), np.uint8), 2), 2)
    return np.tile(ring, (height // len(ring), width // len(ring)))


_MASKS = {
    "whole": ("4k", _whole),
    "whole hd": ("hd", _whole),
    "apart": ("4k", _apart),
    "mingled": ("4k", _mingled),
    "rings": ("hd", _rings),
}


def _get(name: str, path: str) -> Callable[[Targets], Request]:
    return lambda targets: Request(f"{targets.paths[name]}/{path}", method="GET")


def _crowded(targets: Targets) -> Request:
    """A job on the long video with the most objects and the longest labels."""
    objects = [{"id": i, "label": "\U0001f388" * 200, "prompts": [{"box": [1, 1, 9, 9]}]} for i in range(1, 256)]
    spec = {"video_id": targets.paths["long video"].rpartition("/")[2], "objects": objects}
    return Request("/v1/jobs", json.dumps(spec, ensure_ascii=False).encode())


def _crowded_timeline(targets: Targets) -> Request:
    return Request(f"{targets.send(_crowded(targets)).json()['links']['self']}/timeline", method="GET")


def _crowded_list(targets: Targets) -> Request:
    for job in [_crowded(targets)] * 200:
        targets.send(job)
    return Request("/v1/jobs?limit=200", method="GET")


def _regions(targets: Targets) -> Request:
    return Request(f"{targets.paths['noise']}/regions", as_json({"box": [0, 0, *SIZES["4k"]]}))


def _segment(tracker: str) -> Callable[[Targets], Request]:
    prompt = as_json({"box": [8, 8, 4000, 2200], "include": [[2000, 1000]], "tracker": tracker})
    return lambda targets: Request(f"{targets.paths['noise']}/segment", prompt)


_EDGES = "grow=63.5&feather=64"
CASES: dict[str, Callable[[Targets], Request]] = {
    "view: a PNG of noise at 4K": _get("noise", "frames/0"),
    "view: a thumbnail of it": _get("noise", "frames/1?format=jpeg&width=4095"),
    "view: its vectors": _get("noise", "frames/1/vectors"),
    "view: its regions": _regions,
    "view: a box round it": _segment("fast"),
    "view: a box round it, by regions": _segment("paper"),
    "view: a box round it, by the network": _segment("balanced"),
    "view: a cut-out that fills 4K": _get("whole", f"cutouts/0?{_EDGES}"),
    "view: its matte": _get("whole", "cutouts/0?matte=true"),
    "view: its matte with the widest edges": _get("whole", f"cutouts/1?matte=true&{_EDGES}"),
    "view: a matte that fills HD": _get("whole hd", "cutouts/0?matte=true"),
    "view: 255 cut-outs at 4K": _get("apart", f"cutouts/0?{_EDGES}"),
    "view: their mattes": _get("apart", f"cutouts/0?matte=true&{_EDGES}"),
    "view: 255 mingled cut-outs at 4K": _get("mingled", "cutouts/0"),
    "view: their widest edges": _get("mingled", f"cutouts/0?{_EDGES}"),
    "view: one object 5,000 times": _get("mingled", "cutouts/0?" + "object=1&" * 5000),
    "view: 14,400 polygons with holes": _get("rings", "polygons/0"),
    "view: 50,000 shots": _get("long video", "shots"),
    "view: a timeline of 500,000 frames": _get("long", "timeline"),
    "view: a timeline of 255 objects in them": _crowded_timeline,
    "view: a list of 500,000 files": _get("long", "files"),
    "view: a zip of them": _get("long", "package"),
    "view: 200 jobs with the longest labels": _crowded_list,
    "view: 50 PNGs at 4K at once": lambda t: _get("noise", "frames/0")(t)._replace(copies=50),
    "view: 50 bodies of 32 MiB at once": lambda t: t.job([{"mask": "A" * ROOM}])._replace(copies=50),
}
