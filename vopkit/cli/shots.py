"""`vopkit shots`."""

from vopkit.cli.video import FrameRate, Stream, Title, VideoFile, indexed_video


def shots(video: VideoFile, stream: Stream = None, title: Title = None, frame_rate: FrameRate = None) -> None:
    """List a video's shots as JSON."""
    from vopkit.media.video.shots.listing import ShotList

    print(ShotList.of(indexed_video(video, stream, title, frame_rate).index).model_dump_json(indent=2))
