"""Opening an untrusted file, and decoding one of its streams through any damage."""

import io
from collections.abc import Iterable, Iterator
from typing import Self

import av
from av.container import InputContainer
from av.stream import Discard, Disposition

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.sources.opening import SourceLike, open_source

ELEMENTARY_FORMATS = frozenset({"mpegvideo", "h264", "hevc", "m4v"})
# These are joined and cut at will, so their clocks jump.
BROADCAST_FORMATS = frozenset({"mpeg", "mpegts", "pva"})
_BYTE_SEEKING_FORMATS = ELEMENTARY_FORMATS | {"mpeg", "mpegts"}  # PVA finds no packet after a seek by byte
# No playlist or script format may ever be listed here: those name other files.
_FORMATS = ELEMENTARY_FORMATS | BROADCAST_FORMATS | {
    "mxf", "gxf", "mov", "matroska", "avi", "wtv", "asf", "flv", "ogg", "ivf", "dv", "yuv4mpegpipe",
}  # fmt: skip
MPEG_CODECS = frozenset({"mpeg1video", "mpeg2video"})
_FILLER = -(2**62)
_CODED_PADDING = 128


class Reader:
    """One open file and the decoder of one video stream, for one thread.

    A packet's ordinal is its place among the stream's packets. `decode` hands it on as the picture's `pts`,
    which names a picture whatever the file's own timestamps do.
    """

    def __init__(self, source: SourceLike, limits: Limits) -> None:
        self._most_pixels = (limits.max_frame_width + _CODED_PADDING) * (limits.max_frame_height + _CODED_PADDING)
        self.source = open_source(source)
        self._file = _GuardedFile(self.source.open())
        try:
            self.size_bytes = self.source.size_bytes
            self._open()
        except BaseException:
            self._file.close()
            raise

    def _open(self) -> None:
        self.container = _open_container(self._file, self._most_pixels, dict(self.source.container_options))
        self.format = self.container.format.name.split(",")[0]
        self.video_streams = [s for s in self.container.streams.video if not s.disposition & Disposition.attached_pic]
        self.rejected_packets: list[int] = []
        self.ended_early = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self.container.close()
        self._file.close()
        if error_type is None:
            self._file.raise_failure()

    def select(self, number: int, *, vectors: bool = False) -> None:
        """Choose among `video_streams`, before anything is read."""
        if not 0 <= number < len(self.video_streams):
            raise InputError(
                f"there is no video stream {number}: the file has {len(self.video_streams)}, numbered from 0"
            )
        self._selection = (number, vectors)
        self.stream = self.video_streams[number]
        self.decoder = self.stream.codec_context
        if self.decoder is None:
            raise InputError("the video's codec is not one that vopkit can decode")
        for other in self.container.streams:
            if other.index != self.stream.index:
                other.discard = Discard.all
        self.decoder.thread_count = 1  # H.264's vectors and all concealment depend on the threading
        options = dict(self.source.decoder_options, max_pixels=str(self._most_pixels))
        self.decoder.options = options | ({"flags2": "+export_mvs"} if vectors else {})

    @property
    def position(self) -> int:
        """How far into the file the demuxer has read, in bytes."""
        return self._file.tell()

    @property
    def seeks_by_byte(self) -> bool:
        return self.format in _BYTE_SEEKING_FORMATS

    def place_of(self, packet: av.Packet) -> int | None:
        """A packet's byte position or its timestamp, whichever the container seeks by."""
        if self.seeks_by_byte:
            return packet.pos
        return packet.pts if packet.dts is None else packet.dts

    def reopen(self) -> None:
        """Start again with no stream selected."""
        self.container.close()
        self._file.seek(0)
        self._open()

    def rewind(self) -> None:
        """Start again from the first packet, which not every container can seek to."""
        number, vectors = self._selection
        self.reopen()
        self.select(number, vectors=vectors)

    def seek(self, place: int) -> bool:
        """Go near a place that `place_of` gave. False if the container would not."""
        try:
            self.container.seek(place, stream=self.stream, unsupported_byte_offset=self.seeks_by_byte)
        except av.FFmpegError:
            return False
        return True

    def packets(self) -> Iterator[av.Packet]:
        try:
            for packet in self.container.demux(self.stream):
                if packet.size:
                    yield packet
        except av.FFmpegError:
            self.ended_early = True
        self._file.raise_failure()

    def decode(self, packets: Iterable[av.Packet], first_ordinal: int = 0) -> Iterator[av.VideoFrame]:
        """The pictures in display order, each with its packet's ordinal as `pts`."""
        key = None
        for ordinal, packet in enumerate(packets, first_ordinal):
            packet.pts, packet.dts = ordinal, None
            key = packet if packet.is_keyframe else key
            try:
                pictures = self.decoder.decode(packet)
            except av.FFmpegError:
                self.rejected_packets.append(ordinal)
            else:
                yield from pictures
        yield from self._drain(key)

    def _drain(self, key: av.Packet | None) -> Iterator[av.VideoFrame]:
        """A flush gives the last reference picture without its vectors. Pushed out by a filler, it keeps them."""
        pushes: list[av.Packet | None] = [None]
        if key is not None and self.decoder.name in MPEG_CODECS | {"mpeg4"}:
            filler = av.Packet(bytes(key))
            filler.pts = _FILLER
            pushes.insert(0, filler)
        for packet in pushes:
            try:
                pictures = self.decoder.decode(packet)
            except av.FFmpegError:
                continue
            yield from (picture for picture in pictures if picture.pts != _FILLER)


class _GuardedFile:
    """What FFmpeg reads from. An exception cannot pass through FFmpeg, so a failure is an end of file until raised."""

    name = "video"  # the content alone picks the demuxer

    def __init__(self, file: io.RawIOBase) -> None:
        self._file = file
        self._failure: Exception | None = None
        self.seek, self.tell, self.close, self.fileno = file.seek, file.tell, file.close, file.fileno

    def read(self, size: int) -> bytes:
        try:
            return b"" if self._failure else self._file.read(size) or b""
        except Exception as error:
            self._failure = error
            return b""

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure


def _open_container(file: _GuardedFile, most_pixels: int, options: dict[str, str]) -> InputContainer:
    whitelists = {"format_whitelist": ",".join(sorted(_FORMATS)), "protocol_whitelist": "none"}
    try:
        return av.open(
            file,
            "r",
            metadata_errors="replace",
            container_options=options | whitelists,
            options={"max_pixels": str(most_pixels)},  # opening decodes a few pictures too
        )
    except (av.FFmpegError, OSError):
        file.raise_failure()
        file.seek(4)
        if file.read(4) == b"ftyp":
            raise InputError("the MP4 or MOV file is cut short or damaged: its index cannot be read") from None
        raise InputError("the file is not a video in a container that vopkit reads") from None
