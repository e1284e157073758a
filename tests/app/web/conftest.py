import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from benchmarks.service_rig import Deployment, until


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("demo"), "--demo") as deployment:
        until(lambda: "The demo is" in deployment.api.log.read_text(), "the demo")
        yield deployment


@pytest.fixture(scope="module")
def browser():
    """The system's own Chromium. By module, since Playwright holds an event loop while it runs."""
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        if os.environ.get("CI") == "true":
            pytest.fail("The page's tests may not skip in CI, and Chromium is not installed.")
        pytest.skip("The page's tests need Chromium.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])
