"""A scene whose object leaves the frame, for jobs that pause."""

from tests.scenes import Scene, Sprite

LEAVING = Scene([Sprite(1, lambda n: (220 + 8 * n, 90))], frames=30)
