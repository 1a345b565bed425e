"""What may be wrong with the stated model."""

from itertools import groupby

from bundle.report.facts import Facts
from bundle.report.markup import Html, number, percent, table

_MOST_EFFECTS = 12


def effects_table(facts: Facts) -> Html:
    """Each effect by its most significant value."""
    lines = []
    for _, rows in groupby(facts.result.effects.rows(), lambda row: (row["effect"], row["probability"])):
        row = max(rows, key=lambda row: abs(row["value"]) / row["sigma"])
        words = [row["effect"].capitalize(), row["subject"] or "all", row["component"], row["action"]]
        figures = [number(row["value"], 3), number(row["sigma"], 2), percent(row["probability"])]
        lines.append((row["action"] != "corrected", -row["probability"], [*words, *figures]))
    header = ["Effect", "Of", "Clearest component", "Action", "Value", "σ", "Probability"]
    remark = (
        "The standard deviations allow for each effect by its probability. A value holds if the effect is there. "
        f"A camera's are in the measurements' unit, at the image's edge. {facts.file('effects')} has them all."
    )
    return table(
        "What may be wrong with the stated model", header, [one[2] for one in sorted(lines)[:_MOST_EFFECTS]], 4, remark
    )
