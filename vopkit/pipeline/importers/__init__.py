"""Importers read masks that another tool made, in place of tracking.

To add one, write a `MaskSequence` (see sequence.py) and give it an entry in `IMPORTERS`. Naming one imports none.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Importer(NamedTuple):
    description: str  # it completes "the masks must be ..."
    accepts: Callable[[Path], bool]
    sequence: str  # "module:name" of what makes its MaskSequence, imported only when it is used


def _has_suffix(suffix: str) -> Callable[[Path], bool]:
    return lambda path: path.suffix.lower() == suffix


IMPORTERS = {
    "folder": Importer("in a folder", Path.is_dir, "vopkit.pipeline.importers.containers:open_folder"),
    "zip": Importer("a zip", _has_suffix(".zip"), "vopkit.pipeline.importers.containers:open_zip"),
    "coco": Importer("a COCO .json file", _has_suffix(".json"), "vopkit.pipeline.importers.coco:CocoMasks"),
}
ACCEPTED_FORMS = " or ".join(importer.description for importer in IMPORTERS.values())
