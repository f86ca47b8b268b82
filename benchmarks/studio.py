"""What the studio waits for, at 720x576, asked of a real service on loopback.

The first clip of the folder is coded as a transport stream, and looped to ten minutes for the frame requests.
Beside each figure is the API's CPU time, which says more on a busy machine.
Last comes the timeline of a generated one-hour video of many shots, and of a finished job on it.
"""

import base64
import io
import re
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from fractions import Fraction
from functools import partial
from itertools import islice
from pathlib import Path

import av
import cv2
import httpx
import numpy as np
import psutil

from benchmarks.browser import measure_in_browser, measure_timeline
from benchmarks.clips import Clip, clip_parser, find_clips, recode
from tests.scenes import Scene, Sprite
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.masks.reading import decode_label_map
from vopkit.media.sample import write_mpeg

_SIZE, _RATE = (720, 576), 25
_CODING = {"b": "5M", "qmin": "2", "qmax": "31"}
_IN_FLIGHT = 4
_PLAYED = 250
_CLICKS = 10
_HOUR = 3600 * _RATE  # frames
_SHOT = 100  # frames
_SHOT_COLOURS = [(40, 50, 110), (50, 110, 70), (150, 150, 150), (90, 40, 40), (30, 120, 150)]


class _Client(httpx.Client):
    api: psutil.Process

    def timed(self, action: Callable[[], object]) -> tuple[float, float]:
        """Seconds on the clock, and of the API's CPU time."""
        began, used = time.perf_counter(), sum(self.api.cpu_times()[:2])
        action()
        return time.perf_counter() - began, sum(self.api.cpu_times()[:2]) - used


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--only-hour", action="store_true", help="measure only the timeline of the one-hour video")
    arguments = parser.parse_args()
    clip = find_clips(arguments)[0]
    with tempfile.TemporaryDirectory() as name, _serving(Path(name)) as client:
        if not arguments.only_hour:
            _measure_clip(client, clip, Path(name), arguments.minutes)
        _measure_hour(client, Path(name))


def _measure_clip(client: _Client, clip: Clip, folder: Path, minutes: float) -> None:
    short, long = folder / "short.ts", folder / "long.ts"
    recode(clip, short, _SIZE, aspect=Fraction(64, 45), options=_CODING)
    _loop(short, long, round(minutes * 60 * _RATE))
    video = _upload(client, long)
    print(f"{clip.name}: {video['frames']} frames, {long.stat().st_size / 1e6:.0f} MB", flush=True)
    _measure_seeking(client, video, long)
    _measure_clicks(client, video, clip)
    job_id = _measure_playback(client, video, clip)
    measure_in_browser(str(client.base_url).rstrip("/"), video, job_id, cv2.boundingRect(_truths(clip)[0]))


def _measure_hour(client: _Client, folder: Path) -> None:
    """The baseline is the same footage before it is repeated."""
    sprite = Sprite(1, lambda n: (30 + n, 48), radii=(20, 16))
    scenes = [Scene([sprite], _SHOT, (160, 96), colour, seed) for seed, colour in enumerate(_SHOT_COLOURS)]
    path = folder / "shots.m2v"
    write_mpeg(path, (picture for scene in scenes for picture in scene.pictures()))
    stream, length = path.read_bytes(), len(scenes) * _SHOT
    masks = [encode_label_map(scenes[0].plane(n)) for n in range(_SHOT)]
    for title, frames in (("an hour", _HOUR), (f"  baseline: {length} frames", length)):
        path.write_bytes(stream * (frames // length))
        video = _upload(client, path)
        # Ready masks give every frame an object, without an hour of tracking.
        with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
            for number in range(frames):
                archive.writestr(f"{number:06}.png", masks[number % _SHOT])
        fields = {"video_id": video["id"], "outputs": "shapes"}
        job = _wait(client, client.post("/v1/jobs", data=fields, files={"alpha": zipped.getvalue()}), "succeeded")
        shots = client.get(f"{video['links']['self']}/shots").json()["shots"]
        print(f"{title}: {video['frames']} frames in {len(shots)} shots; load {psutil.getloadavg()[0]:.1f}", flush=True)
        for kind, item in (("video", video), ("job", job)):
            measure_timeline(str(client.base_url).rstrip("/"), kind, item["id"])


def _measure_seeking(client: _Client, video: dict, path: Path) -> None:
    numbers = [*np.random.default_rng(0).integers(0, video["frames"], 99), video["frames"] - 1]
    _print_times("a random frame", [client.timed(partial(_get, client, _frame_path(video, n))) for n in numbers])
    with av.open(path) as container:
        container.streams.video[0].codec_context.thread_count = 1
        middle, _ = client.timed(lambda: next(islice(container.decode(video=0), video["frames"] // 2, None)))
    print(f"{'  baseline: the middle frame, decoded from the start':56}{1000 * middle:6.0f} ms", flush=True)


def _measure_clicks(client: _Client, video: dict, clip: Clip) -> None:
    """A box, then clicks where the mask is most wrong: each sent with the box, or with the mask so far."""
    times: dict[str, list[tuple[float, float]]] = {"box": [], "mask": [], "first": [], "regions": []}

    def post(kind: str, route: str, body: dict) -> httpx.Response:
        answers, path = [], f"{video['links']['self']}/{route}"
        times[kind].append(client.timed(lambda: answers.append(client.post(path, json=body))))
        return answers[0].raise_for_status()

    for frame, truth in list(enumerate(_truths(clip)))[::20]:
        box = cv2.boundingRect(truth)
        post("regions", "regions", {"frame": frame, "box": box})
        answer = post("first", "segment", {"frame": frame, "box": box})
        points: dict[str, list] = {"include": [], "exclude": []}
        for _ in range(_CLICKS):
            depth = cv2.distanceTransform(decode_label_map(answer.content) ^ truth, cv2.DIST_L2, 3)
            x, y = cv2.minMaxLoc(depth)[3]
            kind = "include" if truth[y, x] else "exclude"
            points[kind].append((x, y))
            post("mask", "segment", {"frame": frame, "mask": base64.b64encode(answer.content).decode(), kind: [(x, y)]})
            answer = post("box", "segment", {"frame": frame, "box": box, **points})
    _print_times(f"a further click, with its box ({answer.headers['vopkit-tracker']})", times["box"])
    _print_times("a further click, on a mask", times["mask"])
    _print_times("  baseline: the first prompt on a frame", times["first"])
    _print_times("a box's regions", times["regions"])


def _measure_playback(client: _Client, video: dict, clip: Clip) -> str:
    """Returns the id of the job that it plays."""
    mask = base64.b64encode(encode_label_map(_truths(clip)[0])).decode()
    end = min(_PLAYED, video["frames"])
    spec = {"video_id": video["id"], "tracker": "fast", "outputs": ["shapes"], "end": end}
    job = client.post("/v1/jobs", json=spec | {"objects": [{"id": 1, "prompts": [{"mask": mask}]}]})
    link = _wait(client, job, "succeeded")["links"]["self"]

    def play(title: str, numbers: Iterable[int], paths: Callable[[int], list[str]]) -> None:
        wanted = [path for number in numbers for path in paths(number)]
        with ThreadPoolExecutor(_IN_FLIGHT) as pool:
            clock, cpu = client.timed(lambda: list(pool.map(partial(_get, client), wanted)))
        print(f"{title:56}{end / clock:6.0f} frames a second; CPU {1000 * cpu / end:.1f} ms each", flush=True)

    def with_plane(number: int) -> list[str]:
        return [_frame_path(video, number), f"{link}/planes/{number}"]

    play("frames with planes, in order", range(end), with_plane)
    play("frames with planes, backwards", reversed(range(end)), with_plane)
    overlays = (f"{link}/polygons/{{}}", f"{video['links']['self']}/frames/{{}}/vectors")
    play(
        "the same in order, with polygons and vectors",
        range(end),
        lambda n: with_plane(n) + [o.format(n) for o in overlays],
    )
    scattered = np.random.default_rng(1).integers(0, video["frames"], end)
    play("  baseline: frames alone, with a seek for each", scattered, lambda n: [_frame_path(video, n)])
    return job.json()["id"]


def _truths(clip: Clip) -> list[np.ndarray]:
    return [cv2.resize((plane > 0).view(np.uint8), _SIZE, interpolation=cv2.INTER_NEAREST) for plane in clip.planes()]


def _loop(source: Path, target: Path, frames: int) -> None:
    """Repeat the packets, with the clock running on, until there are at least so many."""
    with av.open(source) as clip, av.open(target, "w") as output:
        stream = output.add_stream_from_template(clip.streams.video[0])
        packets = [packet for packet in clip.demux(video=0) if packet.size]
        for done in range(0, frames, len(packets)):
            for packet in packets:
                shift = round(Fraction(done, _RATE) / packet.time_base)
                copy = av.Packet(bytes(packet))
                copy.pts, copy.dts, copy.time_base = packet.pts + shift, packet.dts + shift, packet.time_base
                copy.stream, copy.is_keyframe = stream, packet.is_keyframe
                output.mux(copy)


@contextmanager
def _serving(folder: Path) -> Iterator[_Client]:
    command = [sys.executable, "-m", "vopkit", "serve", "--port", "0", "--data-dir", str(folder / "data")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as service:
        try:
            url = re.search(r"http://\S+", service.stdout.readline())[0]
            with _Client(base_url=url, timeout=600, trust_env=False) as client:
                client.api = psutil.Process(service.pid)
                client.get("/")  # as a user would, which warms the service up
                yield client
        finally:
            service.terminate()


def _upload(client: _Client, path: Path) -> dict:
    with path.open("rb") as file:
        return _wait(client, client.post("/v1/videos", content=file), "ready")


def _wait(client: _Client, answer: httpx.Response, state: str) -> dict:
    while (item := answer.raise_for_status().json())["state"] != state:
        if item["error"]:
            raise SystemExit(item["error"])
        time.sleep(0.25)
        answer = client.get(item["links"]["self"])
    return item


def _frame_path(video: dict, number: int) -> str:
    return video["links"]["frames"].format(n=number) + "?format=jpeg"


def _get(client: _Client, path: str) -> None:
    client.get(path).raise_for_status()


def _print_times(title: str, times: list[tuple[float, float]]) -> None:
    clock, cpu = 1000 * np.array(times).T
    spread = f"median, {clock.max():.0f} at most, of {len(times)}"
    print(f"{title:56}{np.median(clock):6.0f} ms {spread}; CPU {cpu.mean():.0f} ms on average", flush=True)


if __name__ == "__main__":
    main()
