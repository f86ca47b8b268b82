"""cvat.xml: "CVAT for video 1.1", a track of polygons for each object, numbered as the whole video's frames are.

The format also has masks, but Datumaro cannot read them in a track.
"""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.sax.saxutils import escape

from vopkit.pipeline.outputs.annotations.datasets import class_names
from vopkit.pipeline.outputs.annotations.outline import around_pixels
from vopkit.pipeline.outputs.writer import Item, OutputJob

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ENTITIES = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}  # a parser would normalise this white space


def write(job: OutputJob, items: Iterator[Item]) -> None:
    names = {object_id: _xml_text(name, job) for object_id, name in class_names(job).items()}
    # The file goes object by object and the items frame by frame, so each track waits in a file of its own.
    with TemporaryDirectory(dir=job.folder) as spool, (job.folder / "cvat.xml").open("wb") as file:
        for object_id, shape in _shapes(job, items):
            with Path(spool, str(object_id)).open("ab") as track:
                track.write(shape.encode())
        file.write(_header(job, names).encode())
        for object_id, name in names.items():
            if (path := Path(spool, str(object_id))).exists():
                file.write(f'  <track id="{object_id}" label="{name}" source="auto">\n'.encode())
                with path.open("rb") as shapes:
                    shutil.copyfileobj(shapes, file)
                file.write(b"  </track>\n")
        file.write(b"</annotations>\n")


def _shapes(job: OutputJob, items: Iterator[Item]) -> Iterator[tuple[int, str]]:
    """Yield object ids and elements. CVAT shows a track in every later frame until a shape says that it is outside."""
    before: dict[int, str] = {}
    for item in items:
        now = {}
        for record in item.stored.objects:
            polygon = around_pixels(item.labels, record, job.spec.max_error)
            now[record.id] = ";".join(f"{x:.1f},{y:.1f}" for x, y in polygon.tolist())
        for object_id, points in (before | now).items():
            yield object_id, _polygon(item.stored.frame, points, outside=object_id not in now)
        before = now
    if job.frames.stop < len(job.video.index):
        for object_id, points in before.items():
            yield object_id, _polygon(job.frames.stop, points, outside=True)


def _polygon(frame: int, points: str, *, outside: bool) -> str:
    flags = f'keyframe="1" outside="{outside:d}" occluded="0"'
    return f'    <polygon frame="{frame}" {flags} points="{points}" z_order="0"/>\n'


def _header(job: OutputJob, names: dict[int, str]) -> str:
    info, frames = job.video.info, len(job.video.index)
    colours = {names[item.id]: item.colour for item in reversed(job.spec.objects) if item.colour and item.id in names}
    labels = ""
    for name in dict.fromkeys(names.values()):
        colour = f"<color>{colours[name]}</color>" if name in colours else ""
        labels += f"        <label><name>{name}</name>{colour}<type>any</type><attributes/></label>\n"
    return f"""<?xml version="1.0" encoding="utf-8"?>
<annotations>
  <version>1.1</version>
  <meta>
    <task>
      <name>vopkit</name>
      <size>{frames}</size>
      <mode>interpolation</mode>
      <overlap>0</overlap>
      <start_frame>0</start_frame>
      <stop_frame>{frames - 1}</stop_frame>
      <labels>
{labels}      </labels>
      <original_size><width>{info.width}</width><height>{info.height}</height></original_size>
    </task>
  </meta>
"""


def _xml_text(label: str, job: OutputJob) -> str:
    if _NOT_IN_XML.search(label):
        job.warnings.append(f"the label {label!r} has characters that XML cannot hold; cvat.xml has U+FFFD for them")
    return escape(_NOT_IN_XML.sub("\ufffd", label), _ENTITIES)
