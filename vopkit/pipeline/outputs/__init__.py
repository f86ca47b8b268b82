"""The outputs of a package. To add one, write a function `write(job, items)` and register it here."""

from typing import NamedTuple


class Output(NamedTuple):
    writer: str  # "module:function" in this package, imported only when the output is asked for
    files: str  # a regular expression for the paths that it writes
    needs_frames: bool = False


OUTPUTS = {
    "alpha": Output("alpha:write", r"alpha/\d{6,}\.png"),
    "shapes": Output("shapes:write", r"shapes\.vks"),
    "vectors": Output("vectors:write", r"vectors\.csv", needs_frames=True),
}
ALWAYS = Output("frame_log:write", r"frames\.jsonl")
DEFAULT_OUTPUTS = ("alpha", "shapes", "vectors")
