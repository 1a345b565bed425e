import shutil
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
QUIET = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's blocks and samples, which lies beside the checkout."""
    if not (SHARED / "blocks").is_dir():
        pytest.skip("the real blocks and samples in ../shared are not part of the project")
    return SHARED


@pytest.fixture(scope="session")
def solvers():
    """Those that are installed."""
    from importlib.util import find_spec

    from bundle.run.options import SOLVERS

    return [name for name in SOLVERS if name != "cholmod" or find_spec("sksparse")]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="the browser test needs playwright")
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("the browser test needs chromium on PATH")
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=chromium, args=QUIET.split())
        yield launched
        launched.close()
