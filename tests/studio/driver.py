"""Works the studio as a person would: by what the page says, and with the mouse on the picture."""

import base64
import io
import re
import zipfile
from urllib.parse import parse_qs, urlsplit

import numpy as np
from PIL import Image
from playwright.sync_api import expect

from tests.scenes import Scene, Sprite

SCENE = Scene([Sprite(1, lambda n: (48 + 2 * n, 40), radii=(26, 20))], frames=12, size=(176, 112))


def box_around(mask, margin=6):
    rows, columns = np.nonzero(mask)
    return (columns.min() - margin, rows.min() - margin), (columns.max() + margin, rows.max() + margin)


class Studio:
    def __init__(self, page, service):
        self.page, self.service = page, service
        self.picture = page.locator("#picture")
        self.size = SCENE.size

    def button(self, name):
        return self.page.get_by_role("main").get_by_role("button", name=name, exact=True)

    def step(self, name):
        self.page.get_by_role("navigation").get_by_role("button", name=name).click()

    def upload(self, path, name=None):
        file = {"name": name or path.name, "mimeType": "video/mpeg", "buffer": path.read_bytes()}
        self.page.get_by_label("Video file").set_input_files(file)
        self.wait_for_frame(0)

    def open(self, frame=0, **place):
        self.page.goto("/#" + "&".join(f"{key}={value}" for key, value in place.items()))
        self.wait_for_frame(frame)

    def place(self, key):
        return parse_qs(urlsplit(self.page.url).fragment)[key][0]

    def wait_for_frame(self, frame):
        expect(self.picture).to_have_attribute("data-frame", str(frame))

    def seek(self, frame):
        field = self.page.get_by_role("spinbutton", name="Frame", exact=True)
        field.fill(str(frame))
        field.blur()
        self.wait_for_frame(frame)

    def on_screen(self, x, y):
        box = self.picture.bounding_box()
        return box["x"] + box["width"] * x / self.size[0], box["y"] + box["height"] * y / self.size[1]

    def settle(self):
        expect(self.page.locator("#busy")).to_be_hidden()

    def click(self, x, y, **options):
        self.page.mouse.click(*self.on_screen(x + 0.5, y + 0.5), **options)
        self.settle()

    def drag(self, start, end):
        self.page.mouse.move(*self.on_screen(*start))
        self.page.mouse.down()
        self.page.mouse.move(*self.on_screen(*end), steps=3)
        self.page.mouse.up()
        self.settle()

    def layer(self, name):
        """A canvas as (height, width, 4) RGBA."""
        address = self.page.locator(f"#{name}-layer").evaluate("canvas => canvas.toDataURL()")
        return np.array(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))))

    def mask(self):
        return self.layer("mask")[..., 3] > 0

    def start(self):
        self.button("Continue").click()
        self.page.get_by_role("radio", name="fast").check()
        self.button("Start tracking").click()

    def wait_until_done(self):
        title = self.page.locator("#job-title")
        expect(title).to_contain_text(re.compile("Done|Failed"))
        assert "Failed" not in title.inner_text(), self.page.locator("#job-note").inner_text()
        expect(self.button("Download")).to_be_visible()

    def choose(self, purpose):
        self.page.get_by_role("radio", name=purpose).check()

    def export(self):
        self.button("Make the files").click()
        expect(self.page.locator("#export-status")).to_contain_text(re.compile("Ready|failed"))
        assert self.page.locator("#export-status").inner_text().startswith("Ready to download")

    def save(self, link):
        with self.page.expect_download() as download:
            self.page.get_by_role("link", name=link).click()
        return download.value

    def download(self, link):
        return self.save(link).path().read_bytes()

    def seen(self):
        """The picture as it is on screen, with all its layers, as RGB at the frame's size."""
        shot = Image.open(io.BytesIO(self.picture.screenshot())).convert("RGB")
        return np.array(shot.resize(self.size, Image.Resampling.BOX))

    def downloaded_planes(self):
        self.wait_until_done()
        self.button("Download").click()
        with zipfile.ZipFile(io.BytesIO(self.download(re.compile("Download (the masks|this job)")))) as package:
            names = sorted(name for name in package.namelist() if name.startswith("alpha/"))
            return [np.array(Image.open(package.open(name))) for name in names]
