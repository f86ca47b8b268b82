import re

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness.service import PATIENCE, serving
from tests.studio.driver import SCENE, Studio


@pytest.fixture(scope="package")
def browser(system_program):
    program = system_program("chromium")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture(scope="package")
def service(browser, tmp_path_factory):
    """Without the model, so that the tests download nothing and previews fall back to `fast`."""
    with serving(tmp_path_factory.mktemp("studio"), model_dir=tmp_path_factory.mktemp("no-model")) as running:
        yield running


@pytest.fixture(scope="package")
def clip(tmp_path_factory):
    return SCENE.write(tmp_path_factory.mktemp("clips") / "ellipse.m2v")


@pytest.fixture(scope="package")
def video(service, clip):
    return service.ready_video(clip)


@pytest.fixture
def console_errors():
    """A test that provokes an error takes it out of this list."""
    errors = []
    yield errors
    assert errors == []


def _errors_in(message):
    """An unfinished job's planes can go while they are asked for. The studio expects that, but Chromium logs it."""
    url = message.location["url"]
    expected = re.search(r"/planes/\d+$", url) and re.search("status of (404|409)", message.text)
    return [f"{message.text} at {url}"] if message.type == "error" and not expected else []


@pytest.fixture
def studio(browser, service, console_errors):
    origin, requests = str(service.client.base_url).rstrip("/"), []
    with browser.new_context(base_url=origin, viewport={"width": 1366, "height": 768}) as context:
        page = context.new_page()
        page.on("console", lambda message: console_errors.extend(_errors_in(message)))
        page.on("pageerror", lambda error: console_errors.append(error.stack))
        page.on("request", lambda request: requests.append(request.url))
        page.goto("/")
        yield Studio(page, service)
    assert [url for url in requests if not url.removeprefix("blob:").startswith(f"{origin}/")] == []
