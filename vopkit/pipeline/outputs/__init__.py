"""The outputs of a package. To add one, write a `Writer` (see writer.py) and give it an entry in `OUTPUTS`.

The command line, the API and the studio take their lists from here. Naming an output imports none of its code.
"""

from typing import Literal, NamedTuple


class Output(NamedTuple):
    title: str
    description: str
    writer: str  # "module:function" in this package
    files: str  # a regular expression for the paths that it writes
    needs_frames: bool = False
    in_batches: bool = False  # each object takes much memory, so the writer is called for a few `object_ids` at a time
    featured: bool = False  # the studio shows it at once, not under "More formats"
    colour: Literal["tagged", "untagged"] | None = None  # whether its pictures, if any, name their transfer function
    has_sound: bool = False
    edges: Literal["always", "with matte"] | None = None  # when it takes its alpha from edges.py


OUTPUTS = {
    "alpha": Output(
        "Masks", "A PNG of object ids for each frame", "masks:write_alpha", r"alpha/\d{6,}\.png", featured=True
    ),
    "shapes": Output(
        "Coded outlines",
        "All objects' coded shapes in one small file",
        "masks:write_shapes",
        r"shapes\.vks",
        featured=True,
    ),
    "vectors": Output(
        "Motion vectors",
        "The stream's own motion vectors on each object, as CSV",
        "vectors:write",
        r"vectors\.csv",
        needs_frames=True,
    ),
    "webm": Output(
        "Cut-out video",
        "WebM with transparency, for the web",
        "cutouts:write_webm",
        r"objects/\d+\.webm",
        needs_frames=True,
        colour="tagged",
        in_batches=True,
        featured=True,
        edges="always",
    ),
    "prores": Output(
        "Cut-out for editing",
        "ProRes 4444 with transparency and sound",
        "cutouts:write_prores",
        r"objects/\d+\.mov",
        needs_frames=True,
        colour="tagged",
        has_sound=True,
        in_batches=True,
        edges="always",
    ),
    "png": Output(
        "Cut-out stills",
        "A transparent PNG for each object and frame",
        "cutouts:write_png",
        r"objects/\d+/\d{6,}\.png",
        needs_frames=True,
        colour="untagged",
        edges="always",
    ),
    "mattes": Output(
        "Mattes",
        "A grey PNG of alpha for each object and frame, white on black",
        "cutouts:write_mattes",
        r"mattes/\d+/\d{6,}\.png",
        edges="always",
    ),
    "preview": Output(
        "Preview video",
        "MP4 with the objects tinted",
        "preview:write",
        r"preview\.mp4",
        needs_frames=True,
        colour="tagged",
        has_sound=True,
        featured=True,
    ),
    "coco": Output(
        "COCO annotations",
        "Run-length masks as JSON, for training and labelling tools",
        "annotations.coco:write",
        r"coco\.json",
    ),
    "polygons": Output("Polygons", "Outlines as JSON lines", "annotations.polygons:write", r"polygons\.jsonl"),
    "mpeg4": Output(
        "MPEG-4 objects",
        "An MPEG-4 stream of shape and texture for each object",
        "mpeg4:write_objects",
        r"objects/\d+\.m4v",
        needs_frames=True,
        colour="untagged",
        featured=True,
        edges="with matte",
    ),
    "background": Output(
        "MPEG-4 background",
        "An MPEG-4 stream of the scene behind the objects",
        "mpeg4:write_background",
        r"background\.m4v",
        needs_frames=True,
        colour="untagged",
    ),
    "roi": Output(
        "Progressive stills",
        "A progressive still for each shot and prompt, with the objects sent first",
        "roi:write",
        r"roi/\d{6,}\.vkr",
        needs_frames=True,
        colour="untagged",
    ),
}
FRAME_LOG = Output("Frame log", "Each frame's time and objects, in every package", "frame_log:write", r"frames\.jsonl")
DEFAULT_OUTPUTS = ("alpha", "shapes", "vectors", "mpeg4")
