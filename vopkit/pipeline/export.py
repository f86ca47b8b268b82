"""An export: other outputs or edges from finished masks. It is a run's second phase alone, so nothing is tracked."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from vopkit.errors import InputError
from vopkit.media.sound_tracks import chosen_tracks
from vopkit.media.sources.base import Source
from vopkit.media.sources.opening import open_source
from vopkit.media.video.probe import probe
from vopkit.media.video.video import Video
from vopkit.pipeline.importers.sequence import given_mattes, open_masks
from vopkit.pipeline.job import VideoJob
from vopkit.pipeline.package.cutouts import read_still
from vopkit.pipeline.package.files import PackageFiles
from vopkit.pipeline.package.manifest import Manifest
from vopkit.pipeline.package.reader import Package
from vopkit.pipeline.package.summary import doubts_of, kept_objects, lasting_warnings, settings_of
from vopkit.pipeline.propagation.across_cuts import Find
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap
from vopkit.pipeline.run import MaskNotes, store_mattes, write_package
from vopkit.pipeline.spec.choices import choices_of
from vopkit.pipeline.spec.schema import ExportSpec, JobSpec, describe_mistakes, parse_as
from vopkit.pipeline.spec.validation import check_mask_count
from vopkit.pipeline.transcode import check_outside, staged_package
from vopkit.threads import read_ahead

_OTHER_INSTANT = (
    "the masks were tracked with the other setting of deinterlace, so they may not fit where things move fast; "
    "for the best fit, track again with this one"
)
_LONGEST_LOG_LINE = 2**22
_MATTES_ESTIMATED = (
    "the package was made from soft mattes but does not hold them unchanged, so they were estimated from its hard "
    "masks; to use your own, give them again with the option alpha"
)
_READING_SHARE = 0.2  # of the progress of an export from a package's files

Mattes = Iterator[Mapping[int, np.ndarray]]


def run_export(
    finished: Manifest,
    changes: ExportSpec,
    video: Video,
    store: MaskStore,
    package_dir: Path,
    progress: Callable[[str, float], None],
    warnings: Sequence[str] = (),
) -> Manifest:
    """Fill the empty `package_dir` from the masks of the package that `finished` describes.

    `store` holds those masks, and loses the objects that `changes` leaves out. `progress` is as for `run_job`.
    """
    kept = kept_objects(finished, changes.objects)
    ids = [item.id for item in kept]
    before = settings_of(finished.model_copy(update={"objects": kept}))
    spec = changes.applied_to(before)
    job = VideoJob(spec, video.for_job(VideoJob(spec, video).frames, deinterlace=spec.deinterlace))
    if video.info.audio_streams is not None:
        chosen_tracks(video.info, spec.audio)
    if removed := {item.id for item in finished.objects} - set(ids):
        for start in job.frames[::100]:
            progress("removing objects", 0.0)
            store.remove_objects(removed, range(start, min(start + 100, job.frames.stop)))

    tracked_deinterlaced = before.deinterlace != (_OTHER_INSTANT in finished.warnings)
    if spec.tracker and spec.deinterlace != tracked_deinterlaced and job.video.info.field_order != "progressive":
        warnings = [*warnings, _OTHER_INSTANT]
        store.shrink(finished=True)  # a correction must not reuse segments that were tracked on the other pictures
    notes = MaskNotes(
        ids,
        lasting_warnings(finished),
        scores={item.id: item.score for item in kept if item.score is not None},
        finds=[
            Find(check.object, range(check.first, check.last + 1))
            for check in finished.checks
            if check.reason == "found_in_shot" and check.object in ids
        ],
        given_mattes=finished.given_mattes,
    )
    return write_package(job, store, notes, package_dir, lambda done: progress("writing", done), warnings)


def export_package(
    package_path: Path,
    video_path: Path,
    output: Path,
    options: Mapping[str, Any],
    alpha: Path | None = None,
    progress: Callable[[str, float], None] = lambda stage, done: None,
) -> Package:
    """Write a new package from the masks of one on this machine, which stays as it is.

    `options` are the keys of an `ExportSpec`. `alpha` names the soft mattes that the package was made from.
    """
    changes, package = parse_as(ExportSpec, options), Package(package_path)
    finished = _read_manifest(package)
    before = settings_of(finished)
    kept_objects(finished, changes.objects)  # a wrong id is refused before any work
    if output.is_dir() and output.samefile(package.path):
        raise InputError(f"{output} is the package itself, whose files the export would replace; choose another folder")
    finished.warnings += _shape_warnings(before)
    mattes = _given_mattes(package, finished, before, alpha)
    estimated = finished.given_mattes and mattes is None and changes.applied_to(before).matte
    finished.given_mattes &= not estimated
    source = open_source(_existing(video_path), choices_of(before))
    check_outside(source, output)
    if alpha and alpha.resolve().is_relative_to(output.resolve()):
        raise InputError(f"the mattes are in {output}, which the export would replace; choose another folder")

    with staged_package(output) as (package_dir, work_dir), closing(MaskStore(work_dir / "masks.sqlite")) as store:
        video = _own_video(source, finished, lambda done: progress("indexing", done))
        _read_masks(package, finished, store, lambda done: progress("reading masks", done * _READING_SHARE))
        if mattes is not None and changes.applied_to(before).matte:
            store_mattes(mattes, package.frames, store, lambda: progress("reading mattes", _READING_SHARE))

        def report(stage: str, done: float) -> None:
            progress(stage, _READING_SHARE + done * (1 - _READING_SHARE))

        run_export(finished, changes, video, store, package_dir, report, [_MATTES_ESTIMATED] * estimated)
    return Package(output)


def _read_manifest(package: Package) -> Manifest:
    try:
        return Manifest.model_validate(package.manifest)
    except ValidationError as error:
        raise InputError(f"the manifest of {package.path.name} is damaged: {describe_mistakes(error)}") from None


def _existing(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    return path


def _shape_warnings(settings: JobSpec) -> list[str]:
    """Refuse a package without masks, and warn of one whose only masks are lossy."""
    if "alpha" in settings.outputs:
        return []
    if "shapes" not in settings.outputs:
        raise InputError(
            "the package was made without the outputs alpha and shapes, so it holds no masks to export; "
            "export from a package that has one of them, or track again with the output alpha"
        )
    lossy = (
        f"the masks come from a lossy shapes.vks, so their outlines may be {settings.max_error:g} pixels off; "
        "for exact masks, track with the output alpha"
    )
    return [lossy] if settings.max_error and settings.shape_codec != "lossless" else []


def _own_video(source: Source, finished: Manifest, progress: Callable[[float], None]) -> Video:
    """Index the video that a package was made from. Any other is refused, if possible before it is indexed."""
    wanted, name = finished.source, source.path.name
    info = probe(source, finished.settings.get("stream"))
    if (info.width, info.height) != (wanted.width, wanted.height):
        sizes = f"it is {info.width}x{info.height}, not {wanted.width}x{wanted.height}"
        raise InputError(f"{name} is not the video that the package was made from: {sizes}")
    video = Video.open(source, wanted.stream, progress=progress)
    if video.info.checksum != wanted.checksum:
        raise InputError(
            f"{name} is not the video that the package was made from: its checksum differs. "
            "To put the masks on another file with the same frames, give them to transcode as its option alpha"
        )
    return video


def _read_masks(package: Package, finished: Manifest, store: MaskStore, progress: Callable[[float], None]) -> None:
    """Fill the store as tracking left it: the pixels from the masks, the rest from the frame log and the manifest."""
    shape, known = (finished.source.height, finished.source.width), {item.id for item in finished.objects}
    doubts, frames = doubts_of(finished), package.frames
    for (frame, labels), confidence in zip(read_ahead(package.label_maps()), _confidences(package), strict=False):
        progress((frame - frames.start) / len(frames))
        if labels.shape != shape:
            raise InputError(f"the package is damaged: the mask of frame {frame} is not of the video's size")
        stored = StoredLabelMap.pack(frame, labels, confidence, [i for i, first in doubts.items() if first == frame])
        if unknown := stored.confidence.keys() - known:
            raise InputError(
                f"the mask of frame {frame} holds the id {min(unknown)}, which the manifest does not list; "
                "give masks that you have edited to transcode as its option alpha"
            )
        store.put(stored)


def _confidences(package: Package) -> Iterator[dict[int, float]]:
    with PackageFiles(package.path).open("frames.jsonl") as log:
        for frame in package.frames:
            try:
                line = json.loads(log.readline(_LONGEST_LOG_LINE))
                found = {line["frame"]: {item["id"]: float(item["confidence"]) for item in line["objects"]}}[frame]
            except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
                raise InputError(f"the package is damaged: frames.jsonl does not describe frame {frame}") from None
            yield found


def _given_mattes(package: Package, finished: Manifest, settings: JobSpec, alpha: Path | None) -> Mattes | None:
    """The soft mattes that a package was made from: those in `alpha`, or its own if it holds them unchanged."""
    if alpha is not None:
        if not finished.given_mattes:
            raise InputError("the package was not made from soft mattes; give new masks to transcode, not to export")
        masks = open_masks(alpha, (finished.source.width, finished.source.height))
        check_mask_count(len(masks), package.frames)
        if (mattes := given_mattes(masks)) is None:
            raise InputError(f"{alpha} holds hard masks, not the soft mattes that the package was made from")
        return mattes
    unchanged = finished.given_mattes and settings.matte and not (settings.grow or settings.feather)
    if not (unchanged and {"mattes", "png"} & {*settings.outputs}):
        return None
    folder, mode = ("mattes", "L") if "mattes" in settings.outputs else ("objects", "RGBA")
    files = PackageFiles(package.path)

    def read(frame: int) -> dict[int, np.ndarray]:
        stills = {item.id: read_still(files, f"{folder}/{item.id}/{frame:06d}.png", mode) for item in finished.objects}
        alphas = {i: np.atleast_3d(still)[..., -1] for i, still in stills.items()}
        if any(own.shape != (finished.source.height, finished.source.width) for own in alphas.values()):
            raise InputError(f"the package is damaged: a matte of frame {frame} is not of the video's size")
        return {i: own for i, own in alphas.items() if own.any()}

    return map(read, package.frames)
