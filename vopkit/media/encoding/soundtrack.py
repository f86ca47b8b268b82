"""The sound tracks of an export: which of the source's it carries, and how they are mixed."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import av
import numpy as np

from vopkit.limits import Limits
from vopkit.media.encoding.sound import Sound, SoundFormat, SoundReader
from vopkit.media.sound_tracks import chosen_tracks, listening_groups
from vopkit.media.source import AudioStreamInfo, SoundRole
from vopkit.media.video.probe import describe_sound
from vopkit.media.video.reader import Reader
from vopkit.media.video.video import Video

_KEPT_RATES = (44_100, 48_000)
_MOST_TRACKS = 64  # each keeps the file open
_MOST_CHANNELS = 64  # that FFmpeg's resampler takes
_STEREO = 2
_FLEETING = 0.25  # seconds; so little of a format is the overhang of what comes before or after the job
_MOST_RAGGED_PACKETS = 3  # a recording starts and ends in the middle of a packet, which is no damage
_LONGEST_RAGGED_END = 1.0  # seconds; a multiplex sends pictures up to so long before their sound
_INT32 = np.iinfo(np.int32)

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Track:
    """One track of an export. Several `sounds` are mono ones, which go to the left and to the right in turn."""

    sounds: Sequence[Sound]
    language: str | None
    role: SoundRole

    @property
    def rate(self) -> int:
        return self.sounds[0].rate

    @property
    def layout(self) -> av.AudioLayout:
        return self.sounds[0].layout if len(self.sounds) == 1 else av.AudioLayout("stereo")

    def read_until(self, seconds: float) -> Iterator[np.ndarray]:
        """Blocks of (count, channels) int32, each of a second at most."""
        for blocks in zip(*(sound.read_until(seconds) for sound in self.sounds), strict=True):
            if len(blocks) == 1:
                yield blocks[0]
            else:
                sides = [np.sum(side, 0, float) / math.sqrt(len(side)) for side in (blocks[::2], blocks[1::2])]
                yield np.hstack(sides).clip(_INT32.min, _INT32.max).astype(np.int32)


@contextmanager
def open_tracks(
    video: Video, frames: range, numbers: list[int] | None, warn: Warn, *, for_listening: bool = False
) -> Iterator[list[Track]]:
    """Open the tracks that `numbers` names, or else all of the video's own, as they are during these frames.

    Tracks `for_listening` are stereo at most, and without `numbers` there is one: the main sound in the first language.
    """
    wanted = _wanted_tracks(video, numbers, warn)
    if not wanted:
        yield []
        return
    reader = SoundReader(video, frames)
    formats = _usable_formats(reader, wanted, warn)
    usable = [
        track.model_copy(update={"channels": formats[track.stream].channels})
        for track in wanted
        if track.stream in formats
    ]
    groups = listening_groups(usable) if for_listening else [[track] for track in usable]
    if for_listening and numbers is None:
        groups = sorted(groups, key=lambda group: group[0].role != "main")[:1]
    with ExitStack() as stack:
        tracks = []
        for group in groups:
            first = formats[group[0].stream]
            rate = first.rate if first.rate in _KEPT_RATES else _KEPT_RATES[-1]
            layout = av.AudioLayout(f"{min(first.channels, _STEREO)}c") if for_listening else first.named_layout()
            sounds = [stack.enter_context(reader.open(track.stream, rate, layout)) for track in group]
            tracks.append(Track(sounds, group[0].language, group[0].role))
        yield tracks


def _wanted_tracks(video: Video, numbers: list[int] | None, warn: Warn) -> list[AudioStreamInfo]:
    info = video.info
    if info.audio_streams is None:  # an index of version 1 does not list them
        with Reader(video.source, Limits()) as reader:
            info = info.model_copy(update=describe_sound(reader))
    wanted = chosen_tracks(info, numbers)
    if numbers is None and not wanted and len(info.streams) > 1 and info.audio_streams and not info.programmes:
        warn("the exports have no sound: the file does not tell which audio streams go with this video")
    if len(wanted) > _MOST_TRACKS:
        warn(f"the exports carry only the first {_MOST_TRACKS} of the {len(wanted)} audio streams")
    return wanted[:_MOST_TRACKS]


def _usable_formats(reader: SoundReader, tracks: list[AudioStreamInfo], warn: Warn) -> dict[int, SoundFormat]:
    """The widest format of each track that can be exported, by its number. Whatever is lost gets a warning."""
    formats = {}
    for number, survey in reader.survey([track.stream for track in tracks]).items():
        name, longest = f"audio stream {number}", max(survey.seconds.values(), default=0.0)
        held = [kind for kind, seconds in survey.seconds.items() if seconds >= min(_FLEETING, longest / 2)]
        if not held:
            fault = "cannot be decoded" if survey.rejected_packets else "has no sound during the job's frames"
            warn(f"{name} {fault}, and is left out")
            continue
        widest = max(held, key=lambda kind: (kind.channels, kind.rate))
        if widest.channels > _MOST_CHANNELS:
            warn(f"{name} has {widest.channels} channels, more than {_MOST_CHANNELS}, and is left out")
            continue
        if len(held) > 1:
            warn(f"{name} changes from {held[0]} to {held[1]} within the job's frames; all of it is taken as {widest}")
        if survey.rejected_packets > min(survey.ragged_packets, _MOST_RAGGED_PACKETS):
            warn(f"{name} is damaged: {survey.rejected_packets} of its packets cannot be decoded, and become silence")
        elif (missing := reader.seconds - sum(survey.seconds.values())) > _LONGEST_RAGGED_END:
            warn(
                f"{name} has no sound for {missing:.1f} of the job's {reader.seconds:.1f} seconds, which become silence"
            )
        formats[number] = widest
    return formats
