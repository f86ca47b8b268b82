"""`across_cuts`: look for each prompted object in the shots that have no prompt for it, and track it there.

A few frames of each shot are searched, and the best match then acts as a prompt. Searches are cached in the mask store
like segments. Each prompted shot gives an object a gallery of its own, and they are tried in the prompts' order,
so that a further prompt leaves the earlier finds as they are.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import median
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vopkit import __version__
from vopkit.cores import one_blas_thread
from vopkit.pipeline.job import VideoJob
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap
from vopkit.pipeline.propagation.pauses import PauseQuestion
from vopkit.pipeline.propagation.sweeps import track_objects
from vopkit.pipeline.spec.builder import mask_prompt
from vopkit.pipeline.spec.schema import ObjectSpec, merged
from vopkit.tracking.protocol import Tracker

if TYPE_CHECKING:  # it loads ONNX Runtime
    from vopkit.tracking.reidentification import Gallery, Reidentifier

_MOST_GALLERIES = 3  # for one object; each makes a shot without it cost as much again
_TRACKED_VIEWS = 4  # in a gallery, beside the prompt
_SURE_VIEW = 0.6  # the least confidence of such a view
_SEARCH_INTERVAL = 50  # frames
# The similarities from which a match earns its shot some further frames, is the object, and ends the search.
_NEAR_MISS, _SAME_OBJECT, _BEYOND_DOUBT = 0.61, 0.69, 0.79
_FURTHER_FRAMES = (0.1, 0.9, 0.3, 0.7)  # as shares of the shot


class Find(NamedTuple):
    """An object that was found in a shot."""

    object_id: int
    shot: range


def track_across_cuts(
    job: VideoJob,
    tracker: Tracker,
    reidentifier: "Reidentifier",
    store: MaskStore,
    answered: Sequence[PauseQuestion],
    progress: Callable[[float], None],
) -> list[Find]:
    """Fill the store. Only the user's own shots pause when an object is lost."""
    objects, shots = job.spec.objects, job.shots
    prompted = [shot for shot in shots if any(frame in shot for item in objects for frame in item.prompt_frames)]
    own = sum(map(len, prompted))
    share = own / (own + len(job.frames))
    track_objects(job, tracker, store, answered, lambda done: progress(done * share), prompted)

    views = {item.id: list(_views_by_shot(job, item, prompted, store)) for item in objects}
    searches = [
        _Search(job, reidentifier, store, {i: lists[rank] for i, lists in views.items() if rank < len(lists)})
        for rank in range(min(max(map(len, views.values())), _MOST_GALLERIES))
    ]
    unpausing, finds = replace(job, spec=job.spec.model_copy(update={"on_lost": "continue"})), []
    for shot in shots:

        def report(done: float, shot: range = shot) -> None:
            progress(share + (1 - share) * (shot.start - job.frames.start + done * len(shot)) / len(job.frames))

        found: dict[int, StoredLabelMap] = {}
        for search in searches:
            wanted = {item.id for item in objects if not _is_defined_in(item, shot)} - found.keys()
            found |= search.in_shot(job.clear_frames(shot), wanted, lambda: report(0))
        if found or shot not in prompted:
            more = [ObjectSpec(id=i, prompts=[mask_prompt(at.frame, at.unpack() == i)]) for i, at in found.items()]
            store.forget_result(shot)
            track_objects(unpausing.with_objects(merged(more, objects)), tracker, store, (), report, [shot])
        finds += [Find(i, shot) for i in found]
    return finds


def _is_defined_in(item: ObjectSpec, shot: range) -> bool:
    """Whether the user has said where the object is in a shot, or with an empty mask that it is not there."""
    return any(p.frame in shot and (p.mask is not None or p.box or p.polygon or p.include) for p in item.prompts)


def _views_by_shot(
    job: VideoJob, item: ObjectSpec, shots: Sequence[range], store: MaskStore
) -> Iterator[list[StoredLabelMap]]:
    """For each shot in which a prompt shows the object: that prompt's frame, and a few well tracked ones."""
    done = set()
    for prompt in item.prompts:
        shot = next(shot for shot in shots if prompt.frame in shot)
        if shot in done or item.id not in (first := store.get(prompt.frame)).confidence:
            continue
        done.add(shot)
        areas = {
            stored.frame: record.area
            for stored in (first, *store.read(job.clear_frames(shot)))
            for record in stored.objects
            if record.id == item.id and record.confidence >= _SURE_VIEW
        }
        least = median(areas.values()) / 2
        good = sorted(frame for frame, area in areas.items() if area >= least)
        spread = {good[round(place)] for place in np.linspace(0, len(good) - 1, _TRACKED_VIEWS)} - {first.frame}
        yield [first, *map(store.get, sorted(spread, key=lambda frame: abs(frame - first.frame)))]


class _Search:
    """Searches shots with one gallery for each object."""

    def __init__(
        self, job: VideoJob, reidentifier: "Reidentifier", store: MaskStore, views: Mapping[int, list[StoredLabelMap]]
    ) -> None:
        self._video, self._reidentifier, self._store, self._views = job.video, reidentifier, store, views
        named = {i: [stored.frame for stored in own] for i, own in views.items()}
        digest = hashlib.sha256(repr((__version__, reidentifier.identity, named)).encode())
        for own in views.values():
            digest.update(b"".join(stored.png for stored in own))
        self._digest = digest.hexdigest()[:24]

    def in_shot(self, shot: range, wanted: set[int], step: Callable[[], None]) -> dict[int, StoredLabelMap]:
        """For each wanted object that is in the shot, a label map that holds its best match."""
        best: dict[int, StoredLabelMap] = {}

        def similarity(object_id: int) -> float:
            return best[object_id].confidence[object_id] if object_id in best else 0.0

        count = math.ceil(len(shot) / _SEARCH_INTERVAL)
        regular = [shot[int((n + 0.5) / count * len(shot))] for n in range(count)]
        for frame in dict.fromkeys(regular + [shot[int(share * len(shot))] for share in _FURTHER_FRAMES]):
            least = 0.0 if frame in regular else _NEAR_MISS
            if ids := sorted(i for i in wanted & self._views.keys() if least <= similarity(i) < _BEYOND_DOUBT):
                step()
                matches = self._matches(frame, ids)
                best |= {i: matches for i, value in matches.confidence.items() if value > similarity(i)}
        return {i: matches for i, matches in best.items() if similarity(i) >= _SAME_OBJECT}

    def _matches(self, frame: int, ids: list[int]) -> StoredLabelMap:
        """A frame's matches as a label map, with their similarities in place of confidence."""
        segment = f"search {self._digest} {ids}"
        if not self._store.has(frame, segment):
            with one_blas_thread():
                matches = self._reidentifier.search(self._video.frame(frame), self._galleries, ids)
            labels = np.zeros((self._video.info.height, self._video.info.width), np.uint8)
            for i in sorted(matches, key=lambda i: matches[i].similarity):
                labels[matches[i].mask] = i
            similarities = {i: match.similarity for i, match in matches.items()}
            self._store.put(StoredLabelMap.pack(frame, labels, similarities, []), segment)
        return self._store.get(frame, segment)

    @cached_property
    def _galleries(self) -> dict[int, "Gallery"]:
        return {
            i: self._reidentifier.learn([(self._video.frame(stored.frame), stored.unpack() == i) for stored in own])
            for i, own in self._views.items()
        }
