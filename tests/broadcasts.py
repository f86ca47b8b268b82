"""Small made recordings with what broadcasts and masters carry: sound tracks, timecode, fields and colour tags."""

from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from PIL import Image

import vopkit
from tests.scenes import texture
from vopkit.media.video.probe import probe

SIZE = (64, 48)


class Tone(NamedTuple):
    """A sound track. It has the pitch `hertz` in every channel, or one for each."""

    hertz: int | list[int]
    layout: str = "stereo"
    codec: str = "mp2"
    language: str | None = None
    disposition: int = 0


def record(path, frames=20, *, tones=(), fields=None, size=SIZE, rate=25, clock=0, pictures=None, **settings):
    """Write a clip. `fields` is tff or bff, and `clock` its first timestamp in frames.

    `settings` are the `codec`, its `options`, the container's `metadata`, and attributes of the encoder.
    """
    codec, rate = settings.pop("codec", "mpeg2video"), Fraction(rate)
    options = {"g": "6", "bf": "2", "qmax": "3"} if codec == "mpeg2video" else {}
    options |= settings.pop("options", {}) | ({"flags": "+ildct"} if fields else {})
    scene = texture(0, (size[0] + frames, size[1]), (120, 120, 120))
    with av.open(path, "w", "mpeg2video" if path.suffix == ".m2v" else None) as container:
        container.metadata.update(settings.pop("metadata", {}))
        video = container.add_stream(codec, rate, options, width=size[0], height=size[1], **settings)
        video.codec_context.thread_count = 1
        tracks = [container.add_stream(tone.codec, 48000, layout=tone.layout) for tone in tones]
        for track, tone in zip(tracks, tones, strict=True):
            track.disposition = int(tone.disposition)
            track.metadata.update({"language": tone.language} if tone.language else {})
        graph = av.filter.Graph()
        source = graph.add_buffer(width=size[0], height=size[1], format=video.format, time_base=1 / rate)
        graph.link_nodes(source, graph.add("setfield", fields or "prog"), graph.add("buffersink")).configure()
        packets = []
        for number, rgb in enumerate(pictures or (scene[:, n : n + size[0]] for n in range(frames))):
            picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb)).reformat(format=video.format.name)
            picture.pts, picture.time_base, picture.colorspace = clock + number, 1 / rate, 2
            graph.vpush(picture)
            packets += video.encode(graph.vpull())
        packets += video.encode(None)
        for track, tone in zip(tracks, tones, strict=True):
            packets += _encode_tone(track, tone, round(clock / rate * 48000), round(frames / rate * 48000))
        container.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def _encode_tone(track, tone, first, count):
    packets = []
    for start in range(0, count, 1920):
        phases = np.arange(start, min(start + 1920, count))[:, None] * np.broadcast_to(tone.hertz, track.channels)
        samples = (8000 * np.sin(2 * np.pi * phases / 48000)).astype(np.int16)
        block = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "s16", tone.layout)
        block.sample_rate, block.time_base, block.pts = 48000, Fraction(1, 48000), first + start
        packets += track.encode(block)
    return packets + track.encode(None)


def join(path, *parts):
    """Write the parts, each the keywords of `record`, one after the other as a recorder would."""
    path.write_bytes(b"".join(record(path, **part).read_bytes() for part in parts))
    return path


def export(video, folder, frames, outputs="prores,webm,preview", mask=None, **options):
    """The package of some frames of a video, with one object that stands still."""
    info, masks = probe(video), folder / "masks"
    masks.mkdir(parents=True)
    for number in frames:
        labels = np.tri(info.height, info.width, dtype=np.uint8) if mask is None else mask
        Image.fromarray(labels).save(masks / f"{number}.png")
    return vopkit.transcode(
        video, folder / "out", alpha=masks, start=frames.start, end=frames.stop, outputs=outputs, **options
    )


def heard(path):
    """For each sound track of a file, its language and the loudest pitch in each channel (0 for silence)."""
    found = []
    with av.open(path) as container:
        count = len(container.streams.audio)
    for number in range(count):
        with av.open(path) as container:
            track = container.streams.audio[number]
            blocks = [(b.to_ndarray(), b.format.is_planar) for b in container.decode(track)]
            samples = np.hstack([b if planar else b.reshape(-1, track.channels).T for b, planar in blocks])
            peaks = np.abs(np.fft.rfft(samples, 48000)).argmax(axis=1)
            found.append((None if track.language == "und" else track.language, peaks.round(-1).tolist()))
    return found
