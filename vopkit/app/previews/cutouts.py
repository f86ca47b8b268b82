"""Shows one frame of a finished job as an export would cut it out, through the same code as the writers."""

import threading
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np

from vopkit.app.previews.frames import FrameServer
from vopkit.app.previews.results import ResultServer
from vopkit.media.colour import full_planes_to_rgb
from vopkit.media.frame import Frame
from vopkit.pipeline.outputs.edges import adjust_mattes, cut_out
from vopkit.pipeline.outputs.writer import Item, OutputJob
from vopkit.pipeline.package.summary import kept_objects, settings_of
from vopkit.pipeline.propagation.mask_store import StoredLabelMap
from vopkit.pipeline.spec.choices import choices_of
from vopkit.pipeline.spec.schema import ExportSpec
from vopkit.store.models import JobRecord, VideoRecord
from vopkit.store.records import NotFoundError

if TYPE_CHECKING:
    from vopkit.matting.mattes import Matte

_MOST_KEPT_MATTES = 4  # frames


class CutOutServer:
    """Cuts out single frames. It keeps the last few mattes, so that trying `grow` and `feather` on one costs little."""

    def __init__(self, frames: FrameServer, results: ResultServer) -> None:
        self._frames, self._results = frames, results
        self._matting = threading.Lock()  # one at a time, which leaves the other cores to the workers
        self._mattes: OrderedDict[tuple[str, int, bool], dict[int, Matte]] = OrderedDict()

    def png(self, record: JobRecord, video_record: VideoRecord, number: int, changes: ExportSpec) -> bytes:
        """Return the chosen objects of a succeeded job's frame as one RGBA PNG, with straight alpha."""
        manifest = self._results.manifest(record)
        spec = changes.applied_to(settings_of(manifest))
        shown = [item.id for item in kept_objects(manifest, changes.objects)]
        covered = range(spec.start, manifest.settings["end"])
        if number not in covered:
            raise NotFoundError(f"frame {number} is not among the job's frames")
        with self._frames.opened(video_record, choices_of(spec), deinterlace=spec.deinterlace) as (video, cache):
            view = video.for_job(covered, deinterlace=spec.deinterlace)
            job = OutputJob(spec, view, Path(), [item.id for item in manifest.objects])  # nothing is written
            shot = next(shot for shot in job.shots if number in shot)
            needed = [n for n in (number - 1, number, number + 1) if n in shot] if spec.matte else [number]
            frames = {n: cache.frame(n) for n in needed}
        labels, _ = self._results.masks(record, number, ())
        item = Item(StoredLabelMap.pack(number, labels, {}, []), frames[number])
        if spec.matte:
            mattes = self._raw_mattes(record, job, number, frames)
            item = replace(item, mattes=adjust_mattes(mattes, item.frame, spec.grow, spec.feather))
        return cv2.imencode(".png", _combined(job, item, shown))[1].tobytes()

    def _raw_mattes(
        self, record: JobRecord, job: OutputJob, number: int, frames: dict[int, Frame]
    ) -> dict[int, "Matte"]:
        """An export steadies a matte by all the frames before it, and this only by the last: they differ slightly."""
        from vopkit.matting.mattes import Masked, make_mattes  # loads the matting kernels

        key = record.id, number, job.spec.deinterlace
        with self._matting:
            if key not in self._mattes:
                masked = [Masked(frame, *self._results.masks(record, n, job.object_ids)) for n, frame in frames.items()]
                self._mattes[key] = dict(zip(frames, make_mattes(masked), strict=True))[number]
                if len(self._mattes) > _MOST_KEPT_MATTES:
                    self._mattes.popitem(last=False)
            return self._mattes[key]


def _combined(job: OutputJob, item: Item, ids: list[int]) -> np.ndarray:
    """Return (height, width, 4) BGRA. The objects' alphas add up, and a pixel takes the colour of the most opaque."""
    total, most = (np.zeros_like(item.frame.luma) for _ in range(2))
    planes = [np.zeros_like(total) for _ in range(3)]
    for object_id in ids:
        cut = cut_out(job, item, object_id)
        on_top = cut.alpha > most
        if on_top.any():
            for plane, own in zip(planes, cut.planes_444(), strict=True):
                np.copyto(plane, own, where=on_top)
            total, most = cv2.add(total, cut.alpha), np.maximum(most, cut.alpha)
    picture = cv2.cvtColor(full_planes_to_rgb(planes, job.video.info), cv2.COLOR_RGB2BGRA)
    picture[..., 3] = total
    return cv2.copyTo(picture, total)
