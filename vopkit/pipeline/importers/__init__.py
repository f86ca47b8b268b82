"""Importers read masks that another tool made, in place of tracking.

To add one, write a `MaskSequence` (see sequence.py) and give it an entry in `IMPORTERS`. Naming one imports none.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Importer(NamedTuple):
    description: str  # it completes "the masks must be ..."
    accepts: Callable[[Path], bool]
    sequence: str  # "module:class" of its MaskSequence, imported only when it is used


IMPORTERS = {
    "folder": Importer("in a folder", Path.is_dir, "vopkit.media.masks.reading:MaskFolder"),
}
ACCEPTED_FORMS = " or ".join(importer.description for importer in IMPORTERS.values())
