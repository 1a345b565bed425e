"""The report in a real browser."""

import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image, ImageColor

import bundle
from bundle.report.marks import RAMP
from bundle.studies.batch import run_study
from bundle.studies.study import read_study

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
    assert page.locator("img").count() == 0 and page.locator("script").count() == 1
    assert names[0] in page.locator("td").all_text_contents()
    assert "=1+1" in page.locator("#block-map text").all_text_contents()


def test_a_click_on_a_heading_sorts_by_value_and_keeps_the_total_last(browser, hostile):
    page = browser.new_page(offline=True)
    page.goto((hostile[1] / "report.html").as_uri())
    table = page.locator("table", has=page.locator("caption", has_text="Control points ("))
    for sign in (1, -1):
        table.get_by_role("button", name="dZ").click()
        *cells, _ = table.locator("tbody td:nth-child(4)").all_text_contents()
        values = [sign * float(cell.replace("−", "-")) for cell in cells]
        assert values == sorted(values) and values[0] < 0 < values[-1]
        assert table.locator("tbody tr").last.text_content().startswith("RMS of all")
    table.get_by_role("button", name="Point").click()
    names = [name for name in table.locator("tbody td:first-child").all_text_contents() if name.startswith("control")]
    assert names == sorted(names, key=lambda name: int(name[7:])) and len(names[-1]) > len(names[0])


def test_poppler_draws_the_cells_of_every_coloured_map(browser, tmp_path):
    if shutil.which("pdftoppm") is None:
        pytest.skip("printing is tested with Poppler's pdftoppm")
    bundle.adjust(bundle.simulate(strips=2, photos_per_strip=5, points_per_photo=600)[0]).write(tmp_path / "out")
    page, maps = (
        browser.new_page(offline=True),
        ("overlap-map", "precision-plan", "precision-height", "reliability-map"),
    )
    page.goto((tmp_path / "out" / "report.html").as_uri())
    assert all(page.locator(f"#{name} .cells").count() for name in maps)
    page.set_content("".join(page.locator(f"#{name} > svg").evaluate("svg => svg.outerHTML") for name in maps))
    page.add_style_tag(content="body > svg { display: block; break-after: page; } svg > g { display: none; }")
    page.pdf(path=tmp_path / "maps.pdf", format="A5")
    subprocess.run(["pdftoppm", "-r", "40", tmp_path / "maps.pdf", tmp_path / "map"], check=True)
    sheets, ramp = sorted(tmp_path.glob("map-*")), np.array([ImageColor.getrgb(colour) for colour in RAMP])
    shares = [
        (np.abs(np.asarray(Image.open(one))[:, :, None] - ramp).max(axis=3) < 4).any(axis=2).mean() for one in sheets
    ]
    assert len(shares) == len(maps) and min(shares) > 0.05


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
