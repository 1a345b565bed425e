"""The first page of a simulated block's report: python benchmarks/report_picture.py docs/report.png."""

import argparse
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import bundle

BLOCK = {"strips": 5, "photos_per_strip": 14, "control": "perimeter", "check_points": 40, "crs": "EPSG:25832"}
BLOCK |= {"navigation": "positions", "blunder_share": 0.02, "control_spacing": 3}
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-gpu", "--disable-quic"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    picture = parser.parse_args().picture
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        block = bundle.simulate(**BLOCK)[0]
        block.navigation.position[:, 2] += 47  # heights above the ellipsoid, and control above the geoid
        bundle.adjust(block, title="A simulated survey", accuracy=(0.1, 0.2)).write(folder)
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(offline=True, device_scale_factor=1)
        page.goto(Path(folder, "report.html").as_uri())
        page.locator("#verdict").screenshot(path=picture, style="#verdict { padding: 16px; }")
        browser.close()


if __name__ == "__main__":
    main()
