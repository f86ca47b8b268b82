"""Which of a file's sound tracks go with its video, and which of those an export carries."""

from vopkit.errors import InputError
from vopkit.media.source import AudioStreamInfo, SourceInfo


def own_tracks(info: SourceInfo) -> list[AudioStreamInfo]:
    """The sound tracks of the video's own programme, in the order that its maker gave them."""
    tracks = info.audio_streams or []
    for programme in info.programmes:
        if info.stream in programme.streams:
            return [tracks[number] for number in programme.audio_streams]
    if info.container == "mpeg":
        # FFmpeg lists a program stream's tracks as it meets them. A DVD's track number is in the id's low bits.
        return sorted(tracks, key=lambda track: track.id & 7)
    if info.container == "mpegts":
        # No table lists this video. What no table lists is its own only if no other video could claim it.
        if len(info.streams) - len({number for one in info.programmes for number in one.streams}) > 1:
            return []
        return _unlisted_tracks(info)
    return tracks


def chosen_tracks(info: SourceInfo, numbers: list[int] | None) -> list[AudioStreamInfo]:
    """The tracks that the option `audio` names, or without it all of the video's own. Raises InputError."""
    own = own_tracks(info)
    if numbers is None:
        return own
    tracks = info.audio_streams or []
    allowed = sorted({track.stream for track in own + _unlisted_tracks(info)})
    for number in numbers:
        if number not in allowed:
            fault = "belongs to another programme" if number < len(tracks) else "does not exist"
            choice = f"choose from {', '.join(map(str, allowed))}" if allowed else "the video has no sound"
            raise InputError(f"audio stream {number} {fault}: {choice}")
    return [tracks[number] for number in dict.fromkeys(numbers)]


def listening_groups(tracks: list[AudioStreamInfo]) -> list[list[AudioStreamInfo]]:
    """Group the tracks that are heard together. A master holds each channel of one mix as a mono track of its own."""
    groups: dict[object, list[AudioStreamInfo]] = {}
    for track in tracks:
        groups.setdefault((track.language, track.role) if track.channels == 1 else track.stream, []).append(track)
    return list(groups.values())


def _unlisted_tracks(info: SourceInfo) -> list[AudioStreamInfo]:
    listed = {number for programme in info.programmes for number in programme.audio_streams}
    return [track for track in info.audio_streams or [] if track.stream not in listed]
