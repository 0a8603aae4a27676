"""A real Chromium at a laptop's size, and a user who counts clicks."""

import os
import re
import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.data import needed

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
QUIET += ["--no-proxy-server", "--host-resolver-rules=MAP plant.test 127.0.0.1"]
LAPTOP = {"width": 1366, "height": 768}


@contextmanager
def chromium():
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    executable = needed(os.environ.get("CHROMIUM") or next(found, None), "Chromium")
    expect.set_options(timeout=90_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=QUIET)


class User:
    """`complaints` gets each error that a page logs, and each call that it makes to the outside."""

    def __init__(self, browser, server, complaints, expected="$^", **options):
        self.page = page = browser.new_page(viewport=LAPTOP, **options)
        self.url, self.clicks = server.url, 0
        page.set_default_timeout(90_000)

        def logged(message):
            if message.type == "error" and not re.search(expected, message.text):
                complaints.append(message.text)

        page.on("console", logged)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        own = (server.url, "data:", "blob:")
        page.on("request", lambda r: r.url.startswith(own) or complaints.append(r.url))
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))

    def open(self, address):
        self.page.goto(self.url + address)
        return self

    def press(self, name, within=None):
        place = within or self.page.locator("dialog, body:not(:has(dialog))")
        controls = (place.get_by_role(role, name=name, exact=True) for role in ("button", "link"))
        next(controls).or_(next(controls)).first.click()
        self.clicks += 1

    def field(self, label):
        return self.page.get_by_label(label, exact=True).last

    def type(self, label, text):
        self.field(label).fill(text)
        self.clicks += 1

    def choose(self, label, option):
        self.field(label).select_option(label=option)
        self.clicks += 2

    def upload(self, **files):
        self.field("Files").set_input_files(
            [
                {"name": f"{name}.csv", "mimeType": "text/csv", "buffer": text.encode()}
                for name, text in files.items()
            ]
        )
        self.clicks += 2 + len(files)
        self.press("Upload")

    def train(self):
        self.press("Train")
        self.sees("How it was trained")

    def sees(self, text, within=None):
        expect((within or self.page).get_by_text(text).first).to_be_visible()

    def panel(self, heading):
        return self.page.locator("section", has=self.page.get_by_role("heading", name=heading)).last

    def row(self, text, within=None):
        return (within or self.page).get_by_role("row").filter(has_text=text).first

    def chart(self, label):
        found = self.page.get_by_role("application", name=label).first
        expect(found.locator(".trace").first).to_be_attached()
        return found

    def drag(self, chart, *corners):
        """Through points in the first lane, as shares of its width and of its height."""
        lane = chart.locator(".nsewdrag").first
        lane.scroll_into_view_if_needed()
        box, mouse = lane.bounding_box(), self.page.mouse
        first, *rest = (
            (box["x"] + x * box["width"], box["y"] + y * box["height"]) for x, y in corners
        )
        mouse.move(*first)
        mouse.down()
        for corner in rest:
            mouse.move(*corner, steps=4)
        mouse.up()

    def download(self, name):
        with self.page.expect_download() as started:
            self.press(name)
        return started.value.path()


def traces(chart):
    """What Plotly was given to draw."""
    return chart.evaluate("chart => chart.data")
