import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.harness import PATIENCE, serving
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


@pytest.fixture
def studio(browser, service, console_errors):
    origin, requests = str(service.client.base_url).rstrip("/"), []
    with browser.new_context(base_url=origin, viewport={"width": 1366, "height": 768}) as context:
        page = context.new_page()
        page.on("console", lambda message: message.type == "error" and console_errors.append(message.text))
        page.on("pageerror", lambda error: console_errors.append(error.stack))
        page.on("request", lambda request: requests.append(request.url))
        page.goto("/")
        yield Studio(page, service)
    assert [url for url in requests if not url.removeprefix("blob:").startswith(f"{origin}/")] == []
