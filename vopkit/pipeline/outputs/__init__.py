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
    colour: Literal["tagged", "untagged"] | None = None  # whether its pictures, if any, name their transfer function
    has_sound: bool = False
    edges: Literal["always", "with matte"] | None = None  # when it takes its alpha from edges.py
    paths: str = ""  # `files` as people read them
    details: str = ""  # the sentences that `--help` adds to the description
    opens_with: str = ""  # the programs that read it


OUTPUTS = {
    "alpha": Output(
        "Masks",
        "A PNG of object ids for each frame",
        "masks:write_alpha",
        r"alpha/\d{6,}\.png",
        paths="alpha/000000.png, ...",
        details="Each pixel is a palette index: the object's id, or 0 for the background.",
        opens_with="an image viewer, or tools that read DAVIS masks",
    ),
    "shapes": Output(
        "Coded outlines",
        "All objects' coded shapes in one small file",
        "masks:write_shapes",
        r"shapes\.vks",
        paths="shapes.vks",
        details="It follows --shape-codec and --max-error.",
        opens_with="vopkit decode",
    ),
    "vectors": Output(
        "Motion vectors",
        "The stream's own motion vectors on each object, as CSV",
        "vectors:write",
        r"vectors\.csv",
        needs_frames=True,
        paths="vectors.csv",
        details="A row gives one block's place and motion in one frame.",
        opens_with="a spreadsheet or pandas",
    ),
    "webm": Output(
        "Cut-out video",
        "WebM with transparency, for the web",
        "cutouts:write_webm",
        r"objects/\d+\.webm",
        needs_frames=True,
        colour="tagged",
        in_batches=True,
        edges="always",
        paths="objects/<id>.webm",
        details="Each object is a VP9 video of the frame's size, without sound.",
        opens_with="Chrome, Edge or Firefox",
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
        paths="objects/<id>.mov",
        details="Each object is a movie of the frame's size, with the source's timecode.",
        opens_with="Premiere Pro, After Effects, Final Cut Pro or DaVinci Resolve",
    ),
    "png": Output(
        "Cut-out stills",
        "A transparent PNG for each object and frame",
        "cutouts:write_png",
        r"objects/\d+/\d{6,}\.png",
        needs_frames=True,
        colour="untagged",
        edges="always",
        paths="objects/<id>/000000.png, ...",
        details="It is 8-bit RGBA of the frame's size, with straight alpha.",
        opens_with="an image editor, or a video editor as an image sequence",
    ),
    "mattes": Output(
        "Mattes",
        "A grey PNG of alpha for each object and frame, white on black",
        "cutouts:write_mattes",
        r"mattes/\d+/\d{6,}\.png",
        edges="always",
        paths="mattes/<id>/000000.png, ...",
        details="Its edge is hard without --matte or --feather.",
        opens_with="an image editor, or a video editor as a track matte",
    ),
    "preview": Output(
        "Preview video",
        "MP4 with the objects tinted",
        "preview:write",
        r"preview\.mp4",
        needs_frames=True,
        colour="tagged",
        has_sound=True,
        paths="preview.mp4",
        details="It is the whole picture as H.264 with sound, for checking the tracking.",
        opens_with="any video player",
    ),
    "coco": Output(
        "COCO annotations",
        "Run-length masks in one JSON file, with a category for each object",
        "annotations.coco:write",
        r"coco\.json",
        paths="coco.json",
        details="The frames' pictures are not included.",
        opens_with="pycocotools",
    ),
    "coco-dataset": Output(
        "COCO data set",
        "Pictures and exact masks with a category for each label, for CVAT, Datumaro and training",
        "annotations.coco:write_dataset",
        r"coco-dataset/(annotations/instances_default\.json|images/default/\d{6,}\.jpg)",
        paths="coco-dataset/",
        details="It has annotations/instances_default.json, with ids in track_id, and a JPEG of each frame.",
        opens_with="CVAT, Datumaro or supervision",
        needs_frames=True,
        colour="untagged",
    ),
    "yolo-dataset": Output(
        "YOLO data set",
        "Pictures, polygon labels and data.yaml, for training with Ultralytics",
        "annotations.yolo:write",
        r"yolo-dataset/(data\.yaml|images/train/\d{6,}\.jpg|labels/train/\d{6,}\.txt)",
        paths="yolo-dataset/",
        details="Each frame has a JPEG in images/train and a text file in labels/train.",
        opens_with="Ultralytics or supervision",
        needs_frames=True,
        colour="untagged",
    ),
    "cvat": Output(
        "CVAT tracks",
        "A polygon track for each object, to upload to a CVAT task of the same video",
        "annotations.cvat:write",
        r"cvat\.xml",
        paths="cvat.xml",
        details='Its format is "CVAT for video 1.1".',
        opens_with="CVAT or Datumaro",
    ),
    "polygons": Output(
        "Polygons",
        "Outlines as JSON lines",
        "annotations.polygons:write",
        r"polygons\.jsonl",
        paths="polygons.jsonl",
        details="A line gives one frame's outer rings and holes, within --max-error.",
        opens_with="any JSON reader",
    ),
    "mpeg4": Output(
        "MPEG-4 objects",
        "An MPEG-4 stream of shape and texture for each object",
        "mpeg4:write_objects",
        r"objects/\d+\.m4v",
        needs_frames=True,
        colour="untagged",
        edges="with matte",
        paths="objects/<id>.m4v",
        details="It follows --quantiser.",
        opens_with="vopkit decode; players and editors cannot",
    ),
    "background": Output(
        "MPEG-4 background",
        "An MPEG-4 stream of the scene behind the objects",
        "mpeg4:write_background",
        r"background\.m4v",
        needs_frames=True,
        colour="untagged",
        paths="background.m4v",
        details="It is the whole frame, coded coarsely where objects cover it.",
        opens_with="vopkit decode",
    ),
    "roi": Output(
        "Progressive stills",
        "A progressive still for each shot and prompt, with the objects sent first",
        "roi:write",
        r"roi/\d{6,}\.vkr",
        needs_frames=True,
        colour="untagged",
        paths="roi/000000.vkr, ...",
        details="A file that is cut short still gives a picture.",
        opens_with="vopkit decode",
    ),
}
FRAME_LOG = Output("Frame log", "Each frame's time and objects, in every package", "frame_log:write", r"frames\.jsonl")
DEFAULT_OUTPUTS = ("alpha", "shapes", "vectors", "mpeg4")
