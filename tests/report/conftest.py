import shutil

import pytest

import torchdase as td
from tests.support import lacking

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None:
        lacking("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens an item's report. Any message, dialog or request for another file fails the test."""
    events, path = [], tmp_path / "report.html"

    def open_report(item, width=1000, **options):
        td.write_report(item, path, **options)
        page = browser.new_page(viewport={"width": width, "height": 800})
        for event in ("console", "pageerror", "dialog"):
            page.on(event, events.append)
        page.on("request", lambda own: own.url != path.as_uri() and events.append(own.url))
        page.goto(path.as_uri())
        return page

    open_report.path = path
    yield open_report
    for context in browser.contexts:
        context.close()
    assert events == []
