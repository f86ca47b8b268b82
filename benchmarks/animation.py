"""Records the README's animation: the studio on the generated sample, from a box to a download.

It starts a service of its own on loopback, and needs Chromium. Waiting is left out, so the animation shows no speeds.
"""

import argparse
import io
import shutil
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from playwright.sync_api import Locator, Page, expect, sync_playwright

from tests.harness.service import PATIENCE, serving
from tests.studio.driver import Studio, box_around
from vopkit.media.sample import SAMPLE_FRAMES, SAMPLE_SIZE, sample_label_map

_WINDOW = {"width": 1280, "height": 800}
_SIZE = (1024, 640)
_QUALITY = 60
_STEP_MS = 60
_ARROW = np.array([(0, 0), (0, 22), (6, 17), (10, 26), (14, 24), (10, 16), (17, 16)])


class _Recorder:
    """Takes screenshots, and draws the pointer that they lack."""

    def __init__(self, page: Page) -> None:
        self.page, self.pointer = page, np.array([640.0, 420.0])
        self.pictures: list[Image.Image] = []
        self.durations: list[int] = []

    def hold(self, milliseconds: int, screen: bytes | None = None) -> None:
        picture = Image.open(io.BytesIO(screen or self.page.screenshot())).convert("RGB")
        ImageDraw.Draw(picture).polygon((_ARROW + self.pointer).ravel().tolist(), "black", "white", 2)
        self.pictures.append(picture.resize(_SIZE, Image.Resampling.LANCZOS))
        self.durations.append(milliseconds)

    def move(self, target: tuple[float, float], *, dragging: bool = False) -> None:
        still = None if dragging else self.page.screenshot()
        for place in np.linspace(self.pointer, target, 6)[1:]:
            self.pointer = place
            self.page.mouse.move(*place.tolist())
            self.hold(_STEP_MS, still)

    def click(self, control: Locator) -> None:
        box = control.bounding_box()
        self.move((box["x"] + box["width"] / 2, box["y"] + box["height"] / 2))
        control.click()

    def save(self, path: Path) -> None:
        first, *rest = self.pictures
        # One key frame: each other picture then holds only what has changed.
        first.save(path, append_images=rest, duration=self.durations, quality=_QUALITY, method=6, minimize_size=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, nargs="?", default=Path("docs/images/studio.webp"))
    output = parser.parse_args().output
    if not (program := shutil.which("chromium")):
        raise SystemExit("chromium is not on PATH")
    expect.set_options(timeout=1000 * PATIENCE)
    with tempfile.TemporaryDirectory() as name, serving(Path(name)) as service, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page = browser.new_page(base_url=str(service.client.base_url), viewport=_WINDOW)
        page.goto("/")
        studio, recorder = Studio(page, service), _Recorder(page)
        studio.size = SAMPLE_SIZE
        _track(studio, recorder)
        _download(studio, recorder, _write_dusk(Path(name) / "dusk.png"))
    recorder.save(output)
    print(f"{output}: {sum(recorder.durations) / 1000:.0f} s, {output.stat().st_size / 1000:.0f} kB")


def _track(studio: Studio, recorder: _Recorder) -> None:
    page = studio.page
    studio.button("Try the sample").click()
    studio.wait_for_frame(0)
    page.get_by_label("Name of object 1").fill("Balloon")
    page.keyboard.press("Enter")
    page.wait_for_load_state("networkidle")
    recorder.hold(700)
    corner, opposite = box_around(sample_label_map(0))
    recorder.move(studio.on_screen(*corner))
    page.mouse.down()
    recorder.move(studio.on_screen(*opposite), dragging=True)
    page.mouse.up()
    studio.settle()
    recorder.hold(1000)
    recorder.click(studio.button("Continue"))
    recorder.hold(1200)
    recorder.click(studio.button("Start tracking"))
    studio.wait_until_done()
    for frame in range(0, SAMPLE_FRAMES, 9):
        studio.seek(frame)
        recorder.hold(180)


def _download(studio: Studio, recorder: _Recorder, background: Path) -> None:
    page = studio.page

    def hold_cutout(milliseconds: int) -> None:
        expect(page.locator("#edge-layer")).to_have_attribute("data-exact", "true")
        recorder.hold(milliseconds)

    recorder.click(studio.button("Download"))
    recorder.hold(800)
    recorder.click(page.get_by_role("radio", name="The web"))
    hold_cutout(800)
    recorder.click(page.get_by_label("Soft matte"))
    hold_cutout(500)
    with page.expect_file_chooser() as chooser:
        recorder.click(studio.button("Your picture…"))
    chooser.value.set_files(background)
    expect(studio.button("Your picture…")).to_contain_class("chosen")
    for frame in range(SAMPLE_FRAMES - 3, -1, -6):
        studio.seek(frame)
        hold_cutout(130)
    recorder.click(studio.button("Make the files"))
    expect(page.locator("#export-status")).to_contain_text("Ready")
    recorder.hold(2500)


def _write_dusk(path: Path) -> Path:
    width, height = SAMPLE_SIZE
    stops = np.array([(22, 24, 74), (120, 62, 130), (250, 160, 90)])
    column = np.stack([np.interp(np.linspace(0, 2, height), range(3), channel) for channel in stops.T], axis=1)
    sky = Image.fromarray(np.tile(column[:, None], (1, width, 1)).astype(np.uint8))
    random = np.random.default_rng(0)
    for left in range(0, width, 32):
        ImageDraw.Draw(sky).rectangle((left, height - random.integers(20, 90), left + 32, height), (16, 14, 36))
    sky.save(path)
    return path


if __name__ == "__main__":
    main()
