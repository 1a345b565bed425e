"""Colours and symbols. Kinds differ in shape as well as in colour, and amounts run from light to dark."""

from dataclasses import dataclass

import numpy as np

from bundle.report.markup import Html, tag

# Okabe and Ito's set, which the common kinds of colour blindness leave distinct.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9"
INK, GREY, PALE = "#1b2430", "#8a94a0", "#e6eaef"
RAMP = ("#fbeea0", "#d3e49a", "#a2d5a2", "#72c2b0", "#4ba9bb", "#3b8bbb", "#4169ab", "#46468c")

_SHAPES = {
    "dot": "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0",
    "ring": "m-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0",
    "halo": "m-7.2 0a7.2 7.2 0 1 0 14.4 0a7.2 7.2 0 1 0-14.4 0",
    "triangle": "m0-5.5l5 9h-10z",
    "square": "m-3.5-3.5h7v7h-7z",
    "diamond": "m0-5l5 5l-5 5l-5-5z",
    "cross": "m-3-3l6 6m0-6l-6 6",
    "line": "m-7 0h14",
    "dashes": "m-8 0h6m4 0h6",
}


@dataclass(frozen=True)
class Mark:
    shape: str
    colour: str
    hollow: bool = False

    def at(self, pixels: np.ndarray, title: str | None = None) -> Html:
        path = "".join(f"M{x:.1f} {y:.1f}{_SHAPES[self.shape]}" for x, y in pixels.tolist())
        lines = self.hollow or self.shape in ("cross", "line", "dashes")
        return tag(
            "path",
            title and tag("title", title),
            d=path,
            fill="none" if lines else self.colour,
            stroke=self.colour if lines else "#fff",
            stroke_width=1.5 if lines else 0.6,
        )

    def sample(self) -> Html:
        """For a legend."""
        return tag("svg", self.at(np.array([[8.0, 8.0]])), width=16, height=16)


CONTROL, HEIGHT, CHECK = Mark("triangle", INK), Mark("ring", INK, True), Mark("square", RED)
SERIES = tuple(
    Mark(shape, colour)
    for shape, colour in zip(
        ("dot", "square", "triangle", "diamond") * 2, (BLUE, RED, GREEN, PURPLE, ORANGE, INK, SKY, GREY), strict=True
    )
)
