"""Two owners take turns at one browser."""

from playwright.sync_api import expect

from tests.harness.service import serving
from tests.studio.driver import Studio

KEYS = {"archive": "a" * 32, "newsroom": "n" * 32}


def sign_in(studio, key):
    studio.page.get_by_label("API key").fill(key)
    studio.button("Sign in").click()


def test_each_key_shows_only_its_owners_videos(browser, tmp_path, clip):
    keys = ",".join(f"{owner}:{key}" for owner, key in KEYS.items())
    with (
        serving(tmp_path, api_keys=keys, model_dir=tmp_path) as service,
        browser.new_context(base_url=str(service.client.base_url), viewport={"width": 1100, "height": 700}) as context,
    ):
        studio = Studio(context.new_page(), service)
        page = studio.page
        page.goto("/")
        sign_in(studio, "wrong")
        expect(page.locator("#key-error")).to_contain_text("key")
        sign_in(studio, KEYS["archive"])
        expect(studio.button("Choose a file")).to_be_visible()
        studio.upload(clip, "private.m2v")
        expect(page.get_by_role("button", name="Sign out")).to_be_in_viewport(ratio=1, timeout=5000)
        address = page.url
        assert KEYS["archive"] not in page.evaluate("document.cookie + JSON.stringify([localStorage, sessionStorage])")

        page.get_by_role("button", name="Sign out").click()
        sign_in(studio, KEYS["newsroom"])
        expect(studio.button("Choose a file")).to_be_visible()
        studio.upload(clip, "news.m2v")
        page.goto("/")
        expect(page.locator("#videos li")).to_contain_text(["news.m2v"])
        expect(page.locator("#videos li")).to_have_count(1)
        page.goto(address)
        expect(page.get_by_role("alert")).to_contain_text("no video")
