"""Choosing among the programmes of a transport stream."""

from playwright.sync_api import expect

from tests.media.test_programmes import multiplex  # noqa: F401


def test_each_programme_opens_as_one_video_of_its_own(studio, video, multiplex):  # noqa: F811
    page, choice = studio.page, studio.page.locator("#programme")
    studio.open(video=video["id"])
    expect(choice).to_be_hidden()
    studio.upload(multiplex, name="mux.ts")
    expect(choice.locator("option")).to_contain_text(["One", "Two", "Mute"])
    names, first = ["One", "Two", "Mute"], int(choice.input_value())
    other = (first + 1) % 3
    for stream in (other, first, other):
        choice.select_option(str(stream))
        expect(page.locator("#video-name")).to_have_text(f"{names[stream]} · mux.ts")
        assert studio.service.client.get(f"/v1/videos/{studio.place('video')}").json()["stream"] == stream
    page.goto("/")
    cards = page.locator("#videos b", has_text="mux.ts")
    expect(cards).to_have_text([f"{names[stream]} · mux.ts" for stream in (other, first)])
