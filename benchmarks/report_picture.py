"""The README's picture, from a simulated block's report: python benchmarks/report_picture.py docs/report.png."""

import argparse
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import bundle

BLOCK = {"strips": 8, "photos_per_strip": 28, "side_overlap": 0.6, "control": "perimeter", "crs": "EPSG:25832"}
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-gpu", "--disable-quic"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    picture = parser.parse_args().picture
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        bundle.adjust(bundle.simulate(**BLOCK)[0]).write(folder)
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(offline=True, device_scale_factor=1.5)
        page.goto(Path(folder, "report.html").as_uri())
        page.locator("#precision .figures").screenshot(path=picture, style=".figures { padding: 0 16px; }")
        browser.close()


if __name__ == "__main__":
    main()
