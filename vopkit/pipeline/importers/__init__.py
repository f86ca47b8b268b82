"""The first phase of an `alpha` job: take the planes that another tool made."""

from collections.abc import Callable

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.masks.reading import MaskFolder
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap
from vopkit.pipeline.spec.validation import check_mask_count
from vopkit.threads import read_ahead


def import_planes(masks: MaskFolder, frames: range, store: MaskStore, progress: Callable[[float], None]) -> list[int]:
    """Returns the ids of the objects in them."""
    check_mask_count(len(masks), frames)
    ids: set[int] = set()
    for done, (number, plane) in enumerate(zip(frames, read_ahead(masks), strict=True)):
        progress(done / len(frames))
        stored = StoredLabelMap.pack(number, plane, {}, [])
        store.put(stored)
        ids.update(record.id for record in stored.objects)
    if not ids:
        raise InputError("the masks mark nothing; paint the objects in white on black, or in colours of their own")
    Limits().check_object_count(len(ids))
    return sorted(ids)
