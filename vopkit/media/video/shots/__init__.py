"""Shot boundary detection: hard cuts, dissolves and fades, found in thumbnails while a video is indexed."""

from vopkit.media.video.shots.finder import CutFinder
from vopkit.media.video.shots.transition import Transition

__all__ = ["CutFinder", "Transition"]
