"""Importers: the first phase of an `alpha` job, which takes masks that another tool made in place of tracking.

To add one, write a `MaskSequence` in a module here and give it an entry in `IMPORTERS`.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple, Protocol

import numpy as np

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap
from vopkit.pipeline.spec.validation import check_mask_count
from vopkit.threads import read_ahead


class MaskSequence(Protocol):
    """A (height, width) uint8 label map for each of a job's frames, in order.

    Its class is called with the user's path and the video's (width, height), and raises InputError for a file that
    it cannot use. It should read one frame at a time.

    Example:
        >>> class Diagonals:
        ...     def __len__(self):
        ...         return 2
        ...     def __iter__(self):
        ...         return (np.eye(4, dtype=np.uint8) * object_id for object_id in (5, 9))
        >>> store = MaskStore(Path(":memory:"))
        >>> import_masks(Diagonals(), range(2), store, progress=lambda done: None)
        [5, 9]
        >>> store.close()
    """

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[np.ndarray]: ...


class Importer(NamedTuple):
    description: str  # it completes "the masks must be ..."
    accepts: Callable[[Path], bool]
    sequence: str  # "module:class" of its MaskSequence, imported only when it is used


IMPORTERS = {
    "folder": Importer("in a folder", Path.is_dir, "vopkit.media.masks.reading:MaskFolder"),
}


def open_masks(path: Path, size: tuple[int, int]) -> MaskSequence:
    """Open what the option `alpha` names with the first importer that accepts it. `size` is (width, height)."""
    if not path.exists():
        raise InputError("the folder of masks does not exist")
    for importer in IMPORTERS.values():
        if importer.accepts(path):
            return resolve_name(importer.sequence)(path, size)
    raise InputError(f"the masks must be {' or '.join(importer.description for importer in IMPORTERS.values())}")


def import_masks(masks: MaskSequence, frames: range, store: MaskStore, progress: Callable[[float], None]) -> list[int]:
    """Put the masks into the store as its result, and return the ids of the objects in them."""
    check_mask_count(len(masks), frames)
    ids: set[int] = set()
    for done, (number, labels) in enumerate(zip(frames, read_ahead(masks), strict=True)):
        progress(done / len(frames))
        stored = StoredLabelMap.pack(number, labels, {}, [])
        store.put(stored)
        ids.update(record.id for record in stored.objects)
    if not ids:
        raise InputError("the masks mark nothing; paint the objects in white on black, or in colours of their own")
    Limits().check_object_count(len(ids))
    return sorted(ids)
