"""A job's specification as the service stores it.

It is read without the limits, which may have been set or lowered since. If a request could not wait for the video's
index, the specification keeps its times and timecodes until a worker has looked them up.
"""

from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter

from vopkit.media.video.frame_index import FrameIndex
from vopkit.pipeline.spec.builder import extreme_frame, has_times, located_spec, with_frame_numbers
from vopkit.pipeline.spec.loading import load_stored_json
from vopkit.pipeline.spec.positions import needs_index
from vopkit.pipeline.spec.schema import JobSpec, Model, validated

_ADAPTER = TypeAdapter(JobSpec)


class StoredSpec:
    """In `spec`, a time that has not been looked up stands for the first or the last frame."""

    def __init__(self, text: str) -> None:
        data = load_stored_json(text)
        self.has_times = has_times(data)
        self.spec = validated(JobSpec, with_frame_numbers(data, extreme_frame))
        self._data = data if self.has_times else None

    def resolved(self, index: FrameIndex) -> JobSpec:
        return self.spec if self._data is None else located_spec(self._data, index)

    def as_request(self, video_id: str | None) -> bytes:
        """Return JSON that can be sent again as it is."""
        shown = _with_times(self.spec, self._data).model_copy(update={"video_id": video_id, "repeated_keys": []})
        return _ADAPTER.dump_json(shown, exclude_none=True, warnings=False)


def parse_stored_spec(text: str) -> JobSpec:
    return StoredSpec(text).spec


def text_to_store(spec: JobSpec, times_from: Mapping[str, Any] | None = None) -> str:
    """Return the text for a record. If `spec` is a draft, `times_from` is the JSON that it was made of."""
    # The video's id stays out of the stored specification, and so out of the package.
    return _with_times(spec, times_from).model_dump_json(exclude={"video_id"}, warnings=False)


def _with_times(draft: JobSpec, data: Mapping[str, Any] | None) -> JobSpec:
    """Put the times of a specification's JSON back into its draft. The result is good only for being written out."""
    if data is None:
        return draft

    def restored(model: Model, given: Mapping[str, Any], *keys: str) -> Model:
        return model.model_copy(update={key: given[key] for key in keys if needs_index(key, given.get(key))})

    key, objects = "corrections" if draft.auto else "objects", []
    for item, given in zip(draft.prompted, data.get(key, []), strict=True):
        prompts = [restored(*pair, "frame") for pair in zip(item.prompts, given["prompts"], strict=True)]
        objects.append(item.model_copy(update={"prompts": prompts}))
    return restored(draft, data, "start", "end").model_copy(update={key: objects})
