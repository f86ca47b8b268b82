"""How many cuts, dissolves and fades are found in joins of single shots, beside PySceneDetect's detectors."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import av
import cv2
import numpy as np
from scenedetect import FrameTimecode, detectors

from benchmarks.clips import Clip, clip_parser, find_clips
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video

SIZE = (640, 360)
STEADY_FRAMES = 16  # of each shot between its transitions: more than PySceneDetect's shortest scene
PEER_SIZE = (256, 144)  # what PySceneDetect's scene manager shrinks these frames to
PEERS = {
    "content": detectors.ContentDetector,
    "adaptive": detectors.AdaptiveDetector,
    "histogram": detectors.HistogramDetector,
    "hash": detectors.HashDetector,
    "threshold": detectors.ThresholdDetector,
}
LETTERBOX, PILLARBOX, WINDOWBOX = (640, 268), (202, 360), (480, 200)


@dataclass(frozen=True)
class Edit:
    """How one set joins its shots."""

    pictures: tuple[tuple[int, int], ...] = (SIZE,)  # the sizes between the bars, which the shots take in turn
    dissolve: int = 0  # frames
    fade: int = 0  # frames out, and as many in
    level: int = 0  # of the fade
    steady: int = STEADY_FRAMES


EDITS = {
    "hard cuts": Edit(),
    "letterbox": Edit((LETTERBOX,)),
    "pillarbox": Edit((PILLARBOX,)),
    "bars that change": Edit((LETTERBOX, WINDOWBOX, WINDOWBOX, PILLARBOX, SIZE)),
    "shots of 3 frames": Edit(steady=3),
    "fades through black": Edit(fade=5),
    "fades through white": Edit(fade=5, level=255),
    "dissolves of 4 frames": Edit(dissolve=4),
    "dissolves of 10 frames": Edit(dissolve=10),
    "dissolves of 10 frames, letterbox": Edit((LETTERBOX,), dissolve=10),
    "dissolves of 25 frames": Edit(dissolve=25),
}


def shot_frames(clip: Clip, count: int, size: tuple[int, int], random: np.random.Generator) -> list[np.ndarray]:
    """Take `count` frames from a random place in a clip, between black bars. A short clip plays to and fro."""
    length = len(list((clip.folder / "masks").iterdir()))
    start = int(random.integers(max(length - count, 0) + 1))
    across, down = ((whole - part) // 2 for whole, part in zip(SIZE, size, strict=True))
    with av.open(clip.video) as container:
        pictures = islice(container.decode(video=0), start, start + count)
        frames = [picture.to_ndarray(width=size[0], height=size[1], format="rgb24") for picture in pictures]
    frames = [cv2.copyMakeBorder(frame, down, down, across, across, cv2.BORDER_CONSTANT) for frame in frames]
    return [frames[n] for n in np.pad(np.arange(len(frames)), (0, count - len(frames)), mode="reflect")]


def joined(clips: list[Clip], edit: Edit, seed: int, truth: list[range]) -> Iterator[np.ndarray]:
    """Yield the clips in a random order, and append to `truth` the frames at which each transition may be reported."""
    random, ramp = np.random.default_rng(seed), edit.dissolve or edit.fade
    plain = np.full((*SIZE[::-1], 3), edit.level, np.uint8)
    count, tail = 0, []
    for place, number in enumerate(random.permutation(len(clips))):
        frames = shot_frames(clips[number], edit.steady + 2 * ramp, edit.pictures[place % len(edit.pictures)], random)
        head = frames[:ramp]
        if place:
            if edit.fade:
                head = [blend(old, plain, (n + 1) / ramp) for n, old in enumerate(tail)]
                head += [blend(plain, new, n / ramp) for n, new in enumerate(frames[:ramp])]
            else:
                head = [blend(tail[n], frames[n], (n + 1) / (ramp + 1)) for n in range(ramp)]
            truth.append(range(count, count + len(head) + 1))
        yield from head + frames[ramp : ramp + edit.steady]
        count, tail = count + len(head) + edit.steady, frames[ramp + edit.steady :]
    yield from tail


def blend(old: np.ndarray, new: np.ndarray, share: float) -> np.ndarray:
    return cv2.addWeighted(old, 1 - share, new, share, 0)


def cuts_by_detector(video: Path) -> dict[str, list[int]]:
    """Run vopkit, and each of PySceneDetect's detectors with its defaults."""
    peers = {name: kind() for name, kind in PEERS.items()}
    found: dict[str, list[FrameTimecode]] = {name: [] for name in peers}
    with av.open(video) as container:
        for number, picture in enumerate(container.decode(video=0)):
            time, pixels = FrameTimecode(number, 25.0), cv2.resize(picture.to_ndarray(format="bgr24"), PEER_SIZE)
            for name, peer in peers.items():
                found[name] += peer.process_frame(time, pixels)
    return {"vopkit": Video.open(video).index.cuts} | {
        name: [cut.frame_num for cut in found[name] + peer.post_process(time)] for name, peer in peers.items()
    }


def score(cuts: list[int], truth: list[range]) -> tuple[int, int]:
    """Count the transitions that are found, and the false cuts. A second cut in one transition is false."""
    found = sum(any(cut in frames for cut in cuts) for frames in truth)
    return found, len(cuts) - found


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--seed", type=int, default=0, help="chooses the order of the clips, and their parts")
    parser.add_argument("--alone", action="store_true", help="leave PySceneDetect out")
    arguments = parser.parse_args()
    clips = find_clips(arguments)
    detect = (lambda video: {"vopkit": Video.open(video).index.cuts}) if arguments.alone else cuts_by_detector
    names = ["vopkit", *([] if arguments.alone else PEERS)]
    print(f"Found of {len(clips) - 1}, and in brackets the false cuts\n\n| set | {' | '.join(names)} |")
    print("|---" * (len(names) + 1) + "|")
    with tempfile.TemporaryDirectory() as folder:
        video = Path(folder) / "joined.mpg"
        for number, (name, edit) in enumerate(EDITS.items()):
            truth: list[range] = []
            write_mpeg(video, joined(clips, edit, arguments.seed * len(EDITS) + number, truth))
            cells = ("{} ({})".format(*score(cuts, truth)) for cuts in detect(video).values())
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
    singles = [detect(clip.video) for clip in clips]
    cells = (f"({sum(len(cuts[name]) for cuts in singles)})" for name in names)
    print(f"| the clips as they are | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
