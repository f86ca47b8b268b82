"""The interface of an importer, and the first phase of an `alpha` job, which puts its masks into the store."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Protocol, runtime_checkable

import numpy as np

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.pipeline.importers import ACCEPTED_FORMS, IMPORTERS
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap
from vopkit.pipeline.spec.schema import ObjectSpec
from vopkit.pipeline.spec.validation import check_mask_count
from vopkit.threads import read_ahead


class MaskSequence(Protocol):
    """A (height, width) array of object ids for each of a job's frames, in order.

    Its class is called with the user's path and the video's (width, height), and raises InputError for a file that
    it cannot use. It should read one frame at a time.

    Example:
        >>> class Diagonals:
        ...     def __init__(self, path, size):
        ...         self.width, self.height = size
        ...     def __len__(self):
        ...         return 2
        ...     def __iter__(self):
        ...         return (np.eye(self.height, self.width) * object_id for object_id in (5, 9))
        >>> store = MaskStore(Path(":memory:"))
        >>> import_masks(Diagonals(Path("unused"), (4, 4)), range(2), (4, 4), store, progress=lambda done: None)
        [5, 9]
        >>> store.close()
    """

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[np.ndarray]: ...


@runtime_checkable
class InterpretedSequence(MaskSequence, Protocol):
    """A sequence whose files need interpreting, and may be soft mattes. Its label maps are then those made hard."""

    @property
    def is_soft(self) -> bool: ...

    @property
    def warnings(self) -> list[str]:
        """What has been left out or guessed in the frames that were read so far."""

    def mattes(self) -> Iterator[Mapping[int, np.ndarray]]:
        """Yield each frame's (height, width) uint8 alpha by object id, leaving out any that is all 0."""


@runtime_checkable
class AnnotatedSequence(MaskSequence, Protocol):
    """A sequence whose file says which frame each mask is for, and what the objects are called."""

    labels: dict[int, str]  # by object id
    warnings: list[str]

    def cover(self, frames: range) -> None:
        """Choose the job's frames. It is called before anything else is read."""


def given_labels(masks: MaskSequence) -> list[ObjectSpec]:
    """Return the objects that imported masks have labels for. They have no prompts."""
    labels = masks.labels if isinstance(masks, AnnotatedSequence) else {}
    return [ObjectSpec.model_construct(id=i, label=label, prompts=[]) for i, label in sorted(labels.items())]


def given_mattes(masks: object) -> Iterator[Mapping[int, np.ndarray]] | None:
    """Return the soft mattes of a sequence that has them."""
    return masks.mattes() if isinstance(masks, InterpretedSequence) and masks.is_soft else None


def import_warnings(masks: MaskSequence) -> list[str]:
    """Return what the user should know of masks that have been imported."""
    return masks.warnings if isinstance(masks, InterpretedSequence | AnnotatedSequence) else []


def open_masks(path: Path, size: tuple[int, int]) -> MaskSequence:
    """Open what the option `alpha` names with the first importer that accepts it. `size` is (width, height)."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    for importer in IMPORTERS.values():
        if importer.accepts(path):
            return resolve_name(importer.sequence)(path, size)
    raise InputError(f"the masks must be {ACCEPTED_FORMS}")


def import_masks(
    masks: MaskSequence, frames: range, size: tuple[int, int], store: MaskStore, progress: Callable[[float], None]
) -> list[int]:
    """Put masks of `size`, (width, height), into the store as its result. Return the ids of the objects in them."""
    if isinstance(masks, AnnotatedSequence):
        masks.cover(frames)
    check_mask_count(len(masks), frames)
    ids: set[int] = set()
    for done, (number, labels) in enumerate(zip(frames, read_ahead(masks), strict=True)):
        progress(done / len(frames))
        stored = StoredLabelMap.pack(number, _checked(labels, number, size), {}, [])
        store.put(stored)
        ids.update(record.id for record in stored.objects)
    if not ids:
        raise InputError("the masks mark nothing; paint the objects in white on black, or in colours of their own")
    Limits().check_object_count(len(ids))
    return sorted(ids)


def _checked(labels: np.ndarray, frame: int, size: tuple[int, int]) -> np.ndarray:
    if labels.shape != size[::-1]:
        found = "x".join(map(str, labels.shape[::-1]))
        raise InputError(f"the mask of frame {frame} is {found} but the video is {size[0]}x{size[1]}")
    ids = np.ascontiguousarray(labels, np.uint8)
    if labels.dtype != np.uint8 and not np.array_equal(ids, labels):
        raise InputError(f"the mask of frame {frame} holds values that are not object ids from 0 to 255")
    return ids
