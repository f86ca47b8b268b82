"""Bringing a video over a network that fails."""

import pytest
from playwright.sync_api import expect

from tests.harness.relay import Relay
from tests.harness.service import wait_until
from tests.studio.driver import Studio

PADDING = 6_000_000


@pytest.fixture
def relay(service):
    with Relay(service) as running:
        yield running


@pytest.fixture
def large(clip, tmp_path):
    path = tmp_path / "größer 夏.m2v"
    path.write_bytes(clip.read_bytes() + bytes(PADDING))
    return path


@pytest.fixture
def cut_off(browser, service, relay, large):
    """The studio, with its connection lost two thirds of the way through an upload."""
    with browser.new_context(base_url=relay.url) as context:
        page, failures = context.new_page(), []
        page.on("pageerror", lambda error: failures.append(error.stack))
        page.goto("/")
        relay.allowance = relay.sent + 2 * PADDING // 3
        page.get_by_label("Video file").set_input_files(large)
        expect(page.locator("#upload-text")).to_contain_text("trying again")
        wait_until(lambda: service.stored("uploads"), 30)
        yield Studio(page, service)
    assert failures == []


def assert_arrives(studio, relay, large):
    studio.wait_for_frame(0)
    video_id = studio.place("video")
    assert studio.service.store.files.read(f"videos/{video_id}/source") == large.read_bytes()
    assert studio.service.client.get(f"/v1/videos/{video_id}").json()["name"] == large.name
    assert relay.sent < 1.4 * PADDING  # starting again would take 1.67


def test_an_upload_goes_on_when_the_connection_is_back(cut_off, relay, large):
    relay.mend()
    assert_arrives(cut_off, relay, large)


def test_an_upload_goes_on_after_a_reload(cut_off, relay, large):
    cut_off.page.goto("about:blank")
    relay.mend()
    cut_off.page.goto("/")
    cut_off.page.get_by_label("Video file").set_input_files(large)
    assert_arrives(cut_off, relay, large)


def test_cancelling_removes_what_has_arrived(cut_off, relay, service):
    def mend_only_for_removal(route):
        if route.request.method == "DELETE":
            relay.mend()
        route.continue_()

    cut_off.page.route("**/v1/uploads/*", mend_only_for_removal)
    with cut_off.page.expect_response(lambda response: response.request.method == "DELETE"):
        cut_off.button("Cancel").click()
    expect(cut_off.button("Choose a file")).to_be_visible()
    assert service.stored("uploads") == []
