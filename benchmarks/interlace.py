"""What `deinterlace` achieves on clips woven from pairs of frames, where the first frame of each pair is the truth.

Pictures: PSNR of R, G and B inside the true mask, beside doubling the first field's lines and FFmpeg's bwdif.
Masks: J&F from the first mask, beside the first frames of the pairs coded as progressive video.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np

from benchmarks.clips import Clip, clip_parser, find_clips
from benchmarks.scores import score_clip
from benchmarks.trackers import TRACKER_HELP, run_tracker
from vopkit.media.colour import planes_to_rgb, to_rgb
from vopkit.media.sample import write_mpeg
from vopkit.media.video.conversion import coded_planes
from vopkit.media.video.video import Video


def weave(pictures: list[np.ndarray], top_first: bool) -> Iterator[np.ndarray]:
    second_field = np.s_[int(top_first) :: 2]
    for first, second in zip(pictures[::2], pictures[1::2], strict=True):
        woven = first.copy()
        woven[second_field] = second[second_field]
        yield woven


def ours(video: Video) -> Iterator[np.ndarray]:
    view = video.for_job(range(len(video.index)), deinterlace=True)
    return (to_rgb(frame, video.info) for frame in view.frames())


def doubled(video: Video) -> Iterator[np.ndarray]:
    first = int(video.info.field_order == "bottom_first")
    return (to_rgb(frame, video.info)[first::2].repeat(2, axis=0) for frame in video.frames())


def bwdif(video: Video) -> Iterator[np.ndarray]:
    with av.open(video.path) as container:
        graph, colour = av.filter.Graph(), video.info.colour
        source = graph.add_buffer(template=container.streams.video[0])
        graph.link_nodes(source, graph.add("bwdif", "mode=send_frame"), graph.add("buffersink")).configure()
        for picture in [*container.decode(video=0), None]:
            graph.vpush(picture)
        for _ in range(len(video.index)):
            yield planes_to_rgb(tuple(coded_planes(graph.vpull(), video.info)), colour.matrix, colour.range)


def psnr(found: list[np.ndarray], true: list[np.ndarray], masks: list[np.ndarray]) -> float:
    errors = [a[mask > 0].astype(np.float32) - b[mask > 0] for a, b, mask in zip(found, true, masks, strict=True)]
    return float(10 * np.log10(255**2 / np.mean(np.concatenate(errors) ** 2)))


def score(clip: Clip, video: Path, tracker: str, masks: list[np.ndarray], deinterlace: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        options = {"mask": clip.first_mask, "outputs": "alpha", "deinterlace": deinterlace}
        package = run_tracker(tracker, video, Path(folder, "out"), **options)
        return float(np.mean(score_clip([package.alpha(n) for n in package.frames], masks)))


def measure(clip: Clip, trackers: list[str], folder: Path) -> Iterator[tuple[str, dict[str, float]]]:
    """Yield each field order with its figures."""
    source = Video.open(clip.video)
    pictures = [to_rgb(frame, source.info) for frame in source.frames(0, len(source.index) // 2 * 2)]
    masks = clip.planes()[: len(pictures) : 2]
    plain, woven = folder / "plain.mpg", folder / "woven.mpg"
    write_mpeg(plain, pictures[::2])
    unwoven = {tracker: score(clip, plain, tracker, masks, False) for tracker in trackers}
    for order in ("top", "bottom"):
        write_mpeg(woven, weave(pictures, order == "top"), interlaced=True, top_first=order == "top")
        video, figures = Video.open(woven), {}
        for method in (doubled, bwdif, ours):
            began = time.process_time()
            found = list(method(video))
            figures[f"{method.__name__} ms"] = 1000 * (time.process_time() - began) / len(found)
            figures[f"{method.__name__} dB"] = psnr(found, pictures[::2], masks)
        figures["gain dB"] = figures["ours dB"] - figures["doubled dB"]
        for tracker in trackers:
            figures[f"{tracker} unwoven"] = unwoven[tracker]
            figures[f"{tracker} woven"] = score(clip, woven, tracker, masks, False)
            figures[f"{tracker} deinterlaced"] = score(clip, woven, tracker, masks, True)
        yield order, figures


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--tracker", nargs="*", default=["balanced"], help=f"{TRACKER_HELP}; none for pictures only")
    arguments = parser.parse_args()
    rows = []
    for clip in find_clips(arguments):
        with tempfile.TemporaryDirectory() as folder:
            for order, figures in measure(clip, arguments.tracker, Path(folder)):
                rows.append(figures)
                print(_row(f"{clip.name} {order}", figures), flush=True)
    for name, summary in (("mean", np.mean), ("least", np.min)):
        print(_row(name, {key: summary([row[key] for row in rows]) for key in rows[0]}))


def _row(name: str, figures: dict[str, float]) -> str:
    return f"{name:24}" + "  ".join(f"{key} {value:.3g}" for key, value in figures.items())


if __name__ == "__main__":
    main()
