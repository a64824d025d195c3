"""Headless Chromium through Playwright: one process per test session, a fresh profile per test.

With SCREENSHOTS=folder in the environment, `screenshot` saves pictures there.
"""

import os
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.programs import need_program, running

PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}
_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-extensions",
    "--disable-dev-shm-usage",
    # A tab that is not in front must run at full speed.
    "--disable-background-timer-throttling",
    "--disable-backgrounding-occluded-windows",
    "--disable-renderer-backgrounding",
    # Playwright cannot follow a page that is restored from this cache.
    "--disable-back-forward-cache",
    # Nothing leaves the machine.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*, EXCLUDE localhost, EXCLUDE *.localhost",
    "--remote-debugging-port=0",
]


async def screenshot(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        await page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


@pytest.fixture(scope="session")
def chromium_endpoint(tmp_path_factory):
    program = need_program("chromium", "chromium-browser", "google-chrome")
    profile = tmp_path_factory.mktemp("chromium")
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [program, *_FLAGS, *as_root, f"--user-data-dir={profile}", "--no-startup-window"]
    with running(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        announcement, deadline = profile / "DevToolsActivePort", time.monotonic() + 90
        while not (announcement.exists() and len(lines := announcement.read_text().split()) == 2):
            assert process.poll() is None, "Chromium exited"
            assert time.monotonic() < deadline, "Chromium did not start"
            time.sleep(0.03)
        yield f"ws://127.0.0.1:{lines[0]}{lines[1]}"


@pytest.fixture
async def new_page(chromium_endpoint):
    """A page with cookies of its own: `await new_page(locale="ja")`, `await new_page(**PHONE)`.

    For another tab of the same user, call `page.context.new_page()`.
    """
    from playwright.async_api import async_playwright, expect  # slow to import, and seldom needed

    expect.set_options(timeout=30_000)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.connect_over_cdp(chromium_endpoint, timeout=60_000)
        contexts = []

        async def open_page(**options):
            defaults = {"viewport": {"width": 1100, "height": 760}, "locale": "en-US"}
            contexts.append(await browser.new_context(**defaults | options))
            return await contexts[-1].new_page()

        yield open_page
        for context in contexts:
            await context.close()


@pytest.fixture
async def page(new_page):
    return await new_page()
