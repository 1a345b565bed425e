"""The report in a real browser."""

import shutil

import pytest

import bundle
from bundle.studies.batch import run_study
from bundle.studies.study import read_study

QUIET = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
FAULTS = """() => {
  const faults = [], page = document.documentElement;
  if (page.scrollWidth > page.clientWidth) faults.push("the page is wider than its window");
  for (const table of document.querySelectorAll(".table"))
    if (table.scrollWidth > table.clientWidth + 1) faults.push("too wide: " + table.textContent.slice(0, 30));
  for (const svg of document.querySelectorAll("figure > svg")) {
    const name = svg.parentElement.id, frame = svg.getBoundingClientRect();
    if (!svg.querySelector(".data").childElementCount) faults.push(name + " is empty");
    const data = svg.querySelector(".data"), [width, height] = [data.width.baseVal.value, data.height.baseVal.value];
    for (const arrows of data.querySelectorAll("[stroke-linejoin]")) {
      const box = arrows.getBBox();
      if (box.x < 0 || box.y < 0 || box.x + box.width > width || box.y + box.height > height)
        faults.push(name + ": an arrow leaves the frame");
    }
    const texts = [...svg.querySelectorAll("text")].filter(text => text.textContent);
    const boxes = texts.map(text => text.getBoundingClientRect());
    boxes.forEach((a, i) => {
      if (a.left < frame.left - 1 || a.right > frame.right + 1 || a.top < frame.top - 1 || a.bottom > frame.bottom + 1)
        faults.push(`${name}: ${texts[i].textContent} is cut off`);
      boxes.slice(0, i).forEach((b, j) => {
        const wide = Math.min(a.right, b.right) - Math.max(a.left, b.left);
        const tall = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
        if (wide > 2 && tall > 2) faults.push(`${name}: ${texts[i].textContent} covers ${texts[j].textContent}`);
      });
    });
  }
  return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="the browser test needs playwright")
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("the browser test needs chromium on PATH")
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=chromium, args=QUIET.split())
        yield launched
        launched.close()


def read(browser, file, figures=8):
    page, complaints, requests = browser.new_page(offline=True), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: complaints.append(what))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(file.as_uri())
    assert complaints == [] and requests == [file.as_uri()]
    assert page.locator("figure").count() >= figures and page.evaluate(FAULTS) == []
    page.set_viewport_size({"width": 680, "height": 1000})  # A4 within its margins
    page.emulate_media(media="print")
    assert page.evaluate(FAULTS) == []
    return page


def test_the_report_loads_offline_with_no_error_and_no_overlap(browser, hostile):
    _, out, _, names = hostile
    page = read(browser, out / "report.html")
    assert page.locator("script, img").count() == 0
    assert names[0] in page.locator("td").all_text_contents()
    assert "=1+1" in page.locator("#block-map text").all_text_contents()


def test_a_studys_page_has_no_overlap_and_every_label(browser, tmp_path):
    orderings = ["natural", "strip", "dissection", "minimum-degree"]
    study = f"format = 1\n[simulate]\nstrips = [2, 4]\npoints_per_photo = 60\n[adjust]\nordering = {orderings}\n"
    (tmp_path / "study.toml").write_text(study)
    run_study(read_study(tmp_path / "study.toml"), tmp_path / "out", workers=1)
    page = read(browser, tmp_path / "out" / "summary.html", figures=4)
    assert set(orderings) <= set(page.locator("figure:has-text('Fill against ordering') text").all_text_contents())
    text = page.locator("main").text_content()
    assert "Vertical error against strips" in text and "Vertical error against ordering" not in text
    assert "under 2%: horizontal error, vertical error" in text and "over the seeds" not in text


@pytest.mark.parametrize("name", ["strasbourg", "ign-68"])
def test_real_blocks_have_no_overlap(browser, shared, tmp_path, name):
    bundle.adjust(bundle.read(shared / "blocks" / name)).write(tmp_path / "out")
    assert name in read(browser, tmp_path / "out" / "report.html").title()
