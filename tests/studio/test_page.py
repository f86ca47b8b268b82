"""The first page, the keyboard and the look."""

from playwright.sync_api import expect


def test_a_dropped_file_that_is_refused_says_why(studio, console_errors):
    with studio.page.expect_response(lambda response: response.request.method == "PATCH") as refusal:
        studio.page.evaluate("""() => {
            const dataTransfer = new DataTransfer();
            dataTransfer.items.add(new File(["only words"], "notes.mpg"));
            dispatchEvent(new DragEvent("drop", {dataTransfer}));
        }""")
    expect(studio.page.get_by_role("alert")).to_contain_text(refusal.value.json()["detail"], ignore_case=True)
    expect(studio.button("Choose a file")).to_be_visible()
    assert "422" in console_errors.pop()


def test_the_sample_opens_fits_the_screen_and_steps_by_keyboard(studio):
    page = studio.page
    studio.button("Try the sample").click()
    studio.wait_for_frame(0)
    for key, frame in (("ArrowRight", 1), ("Shift+ArrowRight", 11), ("End", 74), ("ArrowLeft", 73), ("Home", 0)):
        page.keyboard.press(key)
        studio.wait_for_frame(frame)
    assert page.evaluate("[document.body.scrollWidth, document.body.scrollHeight]") == [1366, 768]
    unnamed = """controls => controls
        .filter(node => !(node.ariaLabel || node.textContent.trim() || node.labels.length))
        .map(node => node.outerHTML)"""
    assert page.locator("button, input").evaluate_all(unnamed) == []
    page.go_back()
    expect(page.locator("#videos li").first).to_contain_text("75 frames")


def test_an_address_that_arrives_while_the_studio_starts_is_shown(studio, video):
    page, held = studio.page, []
    page.route("**/v1/session", lambda route: held.append(route))
    with page.expect_request("**/v1/session"):
        page.reload()
    studio.open(video=video["id"])
    held[0].continue_()
    expect(studio.button("Find moving objects")).to_be_visible()
    expect(page.locator("#range-text")).to_contain_text("The whole video")


def test_the_theme_is_kept(studio):
    def background():
        return studio.page.evaluate("getComputedStyle(document.body).backgroundColor")

    light = background()
    studio.page.get_by_label("Switch between light and dark").click()
    dark = background()
    studio.page.reload()
    assert background() == dark != light
