"""The outputs of a package. To add one, write a function `write(job, items)` and register it here."""

from typing import NamedTuple


class Output(NamedTuple):
    writer: str  # "module:function" in this package, imported only when the output is asked for
    files: str  # a regular expression for the paths that it writes
    needs_frames: bool = False
    in_batches: bool = False  # each object takes much memory, so the writer is called for a few `object_ids` at a time


OUTPUTS = {
    "alpha": Output("alpha:write", r"alpha/\d{6,}\.png"),
    "shapes": Output("shapes:write", r"shapes\.vks"),
    "vectors": Output("vectors:write", r"vectors\.csv", needs_frames=True),
    "webm": Output("cutouts:write_webm", r"objects/\d+\.webm", needs_frames=True, in_batches=True),
    "prores": Output("cutouts:write_prores", r"objects/\d+\.mov", needs_frames=True, in_batches=True),
    "png": Output("cutouts:write_png", r"objects/\d+/\d{6,}\.png", needs_frames=True),
    "preview": Output("preview:write", r"preview\.mp4", needs_frames=True),
    "coco": Output("coco:write", r"coco\.json"),
    "polygons": Output("polygons:write", r"polygons\.jsonl"),
    "mpeg4": Output("mpeg4:write_objects", r"objects/\d+\.m4v", needs_frames=True),
    "background": Output("mpeg4:write_background", r"background\.m4v", needs_frames=True),
    "roi": Output("roi:write", r"roi/\d{6,}\.vkr", needs_frames=True),
}
ALWAYS = Output("frame_log:write", r"frames\.jsonl")
DEFAULT_OUTPUTS = ("alpha", "shapes", "vectors", "mpeg4")
