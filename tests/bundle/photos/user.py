"""The marking page, worked with the mouse and the keys."""

import numpy as np

from bundle.marking import prediction

SCREEN = {"width": 940, "height": 440}
_ON_THE_SCREEN = """(pixel) => {
  const { left, top, width, height } = viewer.canvas.getBoundingClientRect(), { centre, scale } = viewer.frame;
  return [left + width / 2 + scale * (pixel[0] - centre[0]), top + height / 2 + scale * (pixel[1] - centre[1])];
}"""
_CHOOSE = """async ([point, photo]) => {
  const names = (kind) => [...document.querySelectorAll(`${kind} b`)];
  names(".point").find((name) => name.textContent === point).click();
  if (photo) names(".view").find((name) => name.textContent === photo).click();
  await Promise.all([current.photo.original ?? [], current.photo.layers].flat().map(loaded));
  return names(".view").map((name) => name.textContent);
}"""


def marks_in(block):
    """By the names of the point and the photo."""
    return {
        (point, block.photos.names[photo]): pixel
        for point, own in zip(block.control.names, prediction.marks_of(block), strict=True)
        for photo, pixel in own.items()
    }


class User:
    """With a browser profile of their own, and no network."""

    def __init__(self, browser, file):
        context = browser.new_context(offline=True, viewport=SCREEN, has_touch=True)
        context.set_default_timeout(120_000)  # a loaded machine draws slowly
        self.page, self.complaints = context.new_page(), []
        for event in ("console", "pageerror", "dialog"):
            self.page.on(event, lambda what: self.complaints.append(what))
        self.page.on("request", self._note)
        self.page.goto(file.as_uri())

    def start_afresh(self, file):
        """As in a new profile, which would take much longer to make."""
        self.page.evaluate("() => localStorage.clear()")
        self.page.goto(file.as_uri())

    def _note(self, request):
        if not (request.is_navigation_request() or request.url.startswith(("data:", "blob:"))):
            self.complaints.append(request.url)

    def choose(self, point, photo=None):
        """It returns the photos that are offered for the point."""
        return self.page.evaluate(_CHOOSE, [point, photo])

    def state(self, point):
        return (
            self.page.locator(".point", has=self.page.get_by_text(point, exact=True)).locator(".state").text_content()
        )

    @property
    def message(self):
        return self.page.text_content("#message")

    @property
    def frame(self):
        """The pixel in the middle of the viewer, and the scale."""
        return self.page.evaluate("() => [...viewer.frame.centre, viewer.frame.scale]")

    def screen(self, pixel):
        return np.array(self.page.evaluate(_ON_THE_SCREEN, list(map(float, pixel))))

    def mark(self, pixel):
        """From afar, a first click zooms in."""
        for _ in range(1 if self.page.locator("#viewer.close").count() else 2):
            self.page.mouse.click(*self.screen(pixel))

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def give(self, field, path):
        self.page.evaluate("() => say('')")
        self.page.set_input_files(field, path)
        self.page.wait_for_selector("#message:not(:empty)")

    def save(self, path):
        with self.page.expect_download() as download:
            self.page.click("#save")
        download.value.save_as(path)
        return path
