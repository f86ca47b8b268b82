"""Shows one frame of a finished job as an export would cut it out, through the same code as the writers.

An export may take minutes over a frame with very many large objects, and a preview must not. Its cost is estimated
first, and one that would take too long is worked out at a lower resolution, or refused.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import cv2
import numpy as np

from vopkit.app.previews.cache import FairCache
from vopkit.app.previews.frames import FrameServer, shrunk, shrunk_frame
from vopkit.app.previews.results import ResultServer
from vopkit.errors import LimitError
from vopkit.media.colour import full_chroma, full_planes_to_rgb
from vopkit.media.frame import Frame
from vopkit.media.source import SourceInfo
from vopkit.pipeline.outputs.edges import adjust_mattes, edge_margin, mask_alpha
from vopkit.pipeline.outputs.writer import OutputJob
from vopkit.pipeline.package.summary import kept_objects, settings_of
from vopkit.pipeline.spec.choices import choices_of
from vopkit.pipeline.spec.schema import ExportSpec, JobSpec
from vopkit.store.models import JobRecord, VideoRecord
from vopkit.store.records import NotFoundError
from vopkit.tracking.geometry import Window, measure_objects

if TYPE_CHECKING:
    from vopkit.matting.mattes import Matte

# Costs are rough nanoseconds of one core. They decide by the request alone, so that its answer is always the same.
_BUDGET = 1.5e9
_FRAME_COST = 40  # for each pixel of the answer
_MATTING_COST = 650  # for each pixel round an object; more than it takes, as each needs over 100 bytes too
_NEIGHBOUR_COST = 300  # for each such pixel in a neighbouring frame
_OBJECT_COST = 2e6  # for each object in each frame that is matted
_EDGE_COST = 60_000  # for each object and each pixel of `grow` and `feather`, however small the object
_OUTLINE_COST = 10_000  # for each crossing of an outline along a row, when specks are compared with the neighbours'
_MATTING_MARGIN = 24
_SHRINKS = (1, 2, 3, 4)
_MOST_GIVEN_PIXELS = 2**27
_REMEDY = "an export has no such limit"

Layer = tuple[Window, np.ndarray, np.ndarray | None]  # an object's alpha in a window, and any colours of its own


class Preview(NamedTuple):
    png: bytes
    warning: str | None


class CutOutServer:
    """Cuts out single frames. It keeps the last few mattes, so that trying `grow` and `feather` on one costs little."""

    def __init__(self, frames: FrameServer, results: ResultServer) -> None:
        self._frames, self._results = frames, results
        self._mattes: FairCache[dict[int, Matte]] = FairCache()

    def preview(self, record: JobRecord, video_record: VideoRecord, number: int, changes: ExportSpec) -> Preview:
        """Return the chosen objects of a succeeded job's frame as one RGBA PNG, with straight alpha."""
        manifest = self._results.manifest(record)
        spec = changes.applied_to(settings_of(manifest))
        shown = [item.id for item in kept_objects(manifest, changes.objects)]
        covered = range(spec.start, manifest.settings["end"])
        if number not in covered:
            raise NotFoundError(f"frame {number} is not among the job's frames")
        labels = {number: self._results.labels(record, number)}
        shape = labels[number].shape
        given = self._given(record, number, [item.id for item in manifest.objects], shape) if spec.matte else {}
        windows = _windows(labels[number]) | {i: Window.of_mask(alpha > 0) for i, alpha in given.items()}
        costly = [window for i, window in windows.items() if spec.matte or i in shown]  # mattes affect each other
        shrink = _least_shrink(costly, shape, spec)

        with self._frames.opened(video_record, choices_of(spec), deinterlace=spec.deinterlace) as (video, cache):
            view = video.for_job(covered, deinterlace=spec.deinterlace)
            if spec.matte and shrink == 1 and not manifest.given_mattes:  # the user's own are not steadied
                shot = next(shot for shot in OutputJob(spec, view, Path(), []).shots if number in shot)
                neighbours = {n: self._results.labels(record, n) for n in (number - 1, number + 1) if n in shot}
                if _cost(costly, shape, spec, 1) + _steadying_cost(labels[number], neighbours.values()) <= _BUDGET:
                    labels |= neighbours
            frames = {n: cache.frame(n) for n in sorted(labels)}

        frame, grow, feather = shrunk_frame(frames[number], shrink), spec.grow / shrink, spec.feather / shrink
        labels[number] = shrunk(labels[number], shrink, cv2.INTER_NEAREST_EXACT)
        layers: Iterable[Layer]
        if spec.matte:
            key = f"{record.folder}/{number}/{spec.deinterlace}/{shrink}/{len(frames)}"
            given = {i: shrunk(alpha, shrink, cv2.INTER_AREA) for i, alpha in given.items()}
            raw = self._mattes.get(record.owner, key, lambda: _mattes(number, frames | {number: frame}, labels, given))
            layers = (matte for i, matte in adjust_mattes(raw, frame, grow, feather).items() if i in shown)
        else:
            layers = _hard_layers(labels[number], shown, grow, feather)
        picture = _combined(frame, layers, view.info, shape)
        warning = f"the objects are so large that this was worked out at 1/{shrink} of the size; {_REMEDY}"
        return Preview(cv2.imencode(".png", picture)[1].tobytes(), warning if shrink > 1 else None)

    def _given(self, record: JobRecord, number: int, ids: list[int], shape: tuple[int, ...]) -> dict[int, np.ndarray]:
        if (pixels := self._results.count_mattes(record, number) * shape[0] * shape[1]) > _MOST_GIVEN_PIXELS:
            raise LimitError(
                f"the frame's uploaded mattes have {pixels:,} pixels, past the limit of {_MOST_GIVEN_PIXELS:,} "
                f"for a preview with matte; {_REMEDY}"
            )
        return self._results.mattes(record, number, ids)


def _windows(labels: np.ndarray) -> dict[int, Window]:
    return {i: extent.window for i, extent in measure_objects(labels).items()}


def _pixels(windows: Iterable[Window], margin: int, shape: tuple[int, ...]) -> int:
    return sum(padded.width * padded.height for padded in (window.padded(margin, shape) for window in windows))


def _cost(windows: list[Window], shape: tuple[int, ...], spec: JobSpec, shrink: int) -> float:
    """Estimate the work on one frame's objects, at 1/`shrink` of its size."""
    grow, feather, margin = abs(spec.grow) / shrink, spec.feather / shrink, edge_margin(spec.grow, spec.feather)
    whole = shape[0] * shape[1] * _FRAME_COST + len(windows) * (grow + feather) * _EDGE_COST
    if not spec.matte:
        return whole + _pixels(windows, margin, shape) / shrink**2 * (5 + 2 * grow + feather)
    around = _MATTING_MARGIN * shrink
    matting = _pixels(windows, around, shape) * _MATTING_COST
    edges = _pixels(windows, around + margin, shape) * (80 + 2 * grow + 4 * feather) if grow or feather else 0
    return whole + (matting + edges) / shrink**2 + len(windows) * _OBJECT_COST


def _steadying_cost(labels: np.ndarray, neighbours: Iterable[np.ndarray]) -> float:
    """Estimate what the neighbouring frames add to the work on a matte."""
    others = list(neighbours)
    windows = [window for other in others for window in _windows(other).values()]
    crossings = sum(int(np.count_nonzero(one[:, 1:] != one[:, :-1])) for one in (labels, *others))
    pixels = _pixels(windows, _MATTING_MARGIN, labels.shape)
    return pixels * _NEIGHBOUR_COST + len(windows) * _OBJECT_COST + crossings * _OUTLINE_COST


def _least_shrink(windows: list[Window], shape: tuple[int, ...], spec: JobSpec) -> int:
    for shrink in _SHRINKS:
        if _cost(windows, shape, spec, shrink) <= _BUDGET:
            return shrink
    less = "leave out matte" if spec.matte else "name fewer with object, or lessen grow and feather"
    raise LimitError(f"the frame's {len(windows)} objects spread too far for a preview; {less}; {_REMEDY}")


def _mattes(
    number: int, frames: Mapping[int, Frame], labels: Mapping[int, np.ndarray], given: Mapping[int, np.ndarray]
) -> dict[int, "Matte"]:
    """An export steadies a matte by all the frames before it, and this at most by the last: they differ slightly."""
    from vopkit.matting.mattes import Masked, make_mattes  # loads the matting kernels

    visible = {i: alpha for i, alpha in given.items() if alpha.any()}  # a faint speck may vanish in shrinking
    masked = [Masked(frame, labels[n], visible) for n, frame in frames.items()]
    return dict(zip(frames, make_mattes(masked), strict=True))[number]


def _hard_layers(labels: np.ndarray, ids: list[int], grow: float, feather: float) -> Iterable[Layer]:
    for object_id, box in _windows(labels).items():
        if object_id in ids:
            window = box.padded(edge_margin(grow, feather), labels.shape)
            yield window, mask_alpha(labels[window.slices] == object_id, grow, feather), None


def _combined(frame: Frame, layers: Iterable[Layer], info: SourceInfo, shape: tuple[int, ...]) -> np.ndarray:
    """Return BGRA of the size `shape`. The objects' alphas add up, and a pixel takes the colour of the most opaque."""
    total: np.ndarray = np.zeros(frame.luma.shape, np.uint8)
    most = np.zeros(frame.luma.shape, np.uint8)
    planes = [frame.luma.copy(), *full_chroma(frame)]
    for window, alpha, colours in layers:
        part = window.slices
        total[part] = cv2.add(total[part], alpha)
        if colours is not None:
            on_top = alpha > most[part]
            for plane, own in zip(planes, colours, strict=True):
                np.copyto(plane[part], own, where=on_top)
            np.maximum(most[part], alpha, out=most[part])
    if total.shape != shape:
        total, *planes = (cv2.resize(plane, shape[::-1]) for plane in (total, *planes))
    picture = cv2.cvtColor(full_planes_to_rgb(planes, info), cv2.COLOR_RGB2BGRA)
    picture[..., 3] = total
    return cv2.copyTo(picture, total)
