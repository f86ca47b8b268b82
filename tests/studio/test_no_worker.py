from playwright.sync_api import expect

from tests.harness.service import serving
from vopkit.workers.broker import Broker
from vopkit.workers.tasks import index_video


def test_a_video_and_a_job_say_that_no_worker_is_alive(browser, tmp_path, clip):
    with (
        serving(tmp_path, "--workers", "0", model_dir=tmp_path) as service,
        browser.new_context(base_url=str(service.client.base_url)) as context,
    ):
        page, video = context.new_page(), service.upload(clip)
        page.goto(f"/#video={video['id']}")
        expect(page.locator("#upload-text")).to_contain_text("no worker is alive")
        index_video(service.store, Broker(service.settings))
        service.submit(video)
        page.goto("/")
        page.locator("#jobs li").get_by_text("no worker is alive").click()
        expect(page.locator("#job-stage")).to_contain_text("no worker is alive")
