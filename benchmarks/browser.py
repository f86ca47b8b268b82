"""The studio as a user sees it, in headless Chromium without a GPU. `benchmarks.studio` runs this."""

import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from playwright.sync_api import Browser, Page, sync_playwright

_PLAYING_SECONDS = 8
# Playwright's own waiting polls ever more slowly, which would count against the page.
_WAIT = """async selector => {
    for (let tries = 0; !document.querySelector(selector); tries++) {
        if (tries > 5000) throw new Error(`${selector} did not appear`);
        await new Promise(requestAnimationFrame);
    }
}"""
_COUNT_FRAMES = """seconds => new Promise(done => {
    const picture = document.querySelector("#picture"), shown = [];
    const note = () => shown.at(-1) === picture.dataset.frame || shown.push(picture.dataset.frame);
    new MutationObserver(note).observe(picture, {attributeFilter: ["data-frame"]});
    setTimeout(() => done(shown.length), 1000 * seconds);
})"""
_NOTE_PICTURES = """() => {
    window.shownAt = [performance.now()];
    const picture = document.querySelector("#picture");
    const note = ([{oldValue}]) => oldValue === picture.dataset.frame || shownAt.push(performance.now());
    new MutationObserver(note).observe(picture, {attributeFilter: ["data-frame"], attributeOldValue: true});
}"""


def measure_in_browser(url: str, video: dict, job_id: str, box: Sequence[int]) -> None:
    """`box` is around the object in the first frame."""
    with _chromium() as browser:
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.goto(f"{url}/#video={video['id']}&frame=0")
        _wait_for_frame(page, 0)
        _print_times("in the browser: a further click", _clicks(page, video, box))
        numbers = np.random.default_rng(2).integers(0, video["frames"], 30)
        _print_times("in the browser: a random frame", [_seek(page, int(number)) for number in numbers])
        page.goto(f"{url}/#job={job_id}&frame=0")
        page.reload()
        _wait_for_frame(page, 0)
        page.click("#play")
        page.wait_for_timeout(1000)
        rate = page.evaluate(_COUNT_FRAMES, _PLAYING_SECONDS) / _PLAYING_SECONDS
        print(f"{'in the browser: playing the result':56}{rate:6.1f} frames a second, of {video['frame_rate']:g}")


def measure_timeline(url: str, kind: str, item_id: str) -> None:
    """Open a `video` or a `job` with an empty browser cache, until all of its timeline is drawn; then scrub it."""
    parts = ["#picture[data-frame='0']", "#shots[d^=M]", "#thumbnails[aria-busy=false]"]
    if kind == "job":
        parts.append("#lanes .sure[d^=M]")
    with _chromium() as browser:
        times = []
        for _ in range(5):
            for earlier in browser.contexts:
                earlier.close()
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            began = time.perf_counter()
            page.goto(f"{url}/#{kind}={item_id}")
            for part in parts:
                page.evaluate(_WAIT, part)
            times.append(time.perf_counter() - began)
        _print_times(f"  opening the {kind}'s timeline", times)

        strip = page.locator("#filmstrip").bounding_box()
        middle = strip["y"] + strip["height"] / 2
        page.mouse.move(strip["x"] + 20, middle)
        page.evaluate(_NOTE_PICTURES)
        page.mouse.down()
        page.mouse.move(strip["x"] + strip["width"] - 20, middle, steps=200)
        page.mouse.up()
        gaps = np.diff(page.evaluate("[...shownAt, performance.now()]")) / 1000
        _print_times("  from picture to picture while scrubbing it", list(gaps))


@contextmanager
def _chromium() -> Iterator[Browser]:
    if not (program := shutil.which("chromium")):
        raise SystemExit("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def _wait_for_frame(page: Page, number: int) -> None:
    page.evaluate(_WAIT, f"#picture[data-frame='{number}']")


def _seek(page: Page, number: int) -> float:
    page.fill("#frame", str(number))
    began = time.perf_counter()
    page.locator("#frame").blur()
    _wait_for_frame(page, number)
    return time.perf_counter() - began


def _clicks(page: Page, video: dict, box: Sequence[int]) -> list[float]:
    shown = page.locator("#picture").bounding_box()

    def move_to(across: float, down: float) -> None:
        x, y = (box[0] + across * box[2]) / video["width"], (box[1] + down * box[3]) / video["height"]
        page.mouse.move(shown["x"] + x * shown["width"], shown["y"] + y * shown["height"])

    def release() -> float:
        began = time.perf_counter()
        with page.expect_response("**/segment", timeout=120_000):
            page.mouse.up()
        page.evaluate(_WAIT, "#busy[hidden]")
        return time.perf_counter() - began

    move_to(0, 0)
    page.mouse.down()
    move_to(1, 1)
    release()
    times = []
    for place in np.random.default_rng(3).random((10, 2)):
        move_to(*place)
        page.mouse.down()
        times.append(release())
    return times


def _print_times(title: str, times: list[float]) -> None:
    print(f"{title:56}{1000 * np.median(times):6.0f} ms median, {1000 * max(times):.0f} at most, of {len(times)}")
