// A click on a heading sorts its table, and a second one turns the order round. Empty cells and totals stay last.
const collator = new Intl.Collator("en", { numeric: true });

function keyOf(cell, isText) {
  const text = cell.textContent.trim();
  if (isText) return text === "" || text === "–" ? null : text;
  const number = parseFloat(text.replaceAll("−", "-").replaceAll(",", ""));
  return Number.isNaN(number) ? null : number;
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0], isText = heading.classList.contains("t");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = [...body.querySelectorAll("tr:not(.total)")].map(row => [keyOf(row.cells[heading.cellIndex], isText), row]);
  rows.sort(([a], [b]) =>
    a === null || b === null ? (a === null) - (b === null) : sign * (isText ? collator.compare(a, b) : a - b));
  body.prepend(...rows.map(([, row]) => row));
}

for (const heading of document.querySelectorAll("table.sorts th")) {
  if (heading.closest("table").tBodies[0].rows.length < 2) continue;
  // A browser does not repeat a table's head on the next sheet if it holds a real button.
  const button = Object.assign(document.createElement("span"), { role: "button", tabIndex: 0 });
  button.addEventListener("keydown", event => event.key === "Enter" && sortBy(heading));
  button.append(...heading.childNodes);
  button.addEventListener("click", () => sortBy(heading));
  heading.append(button);
}
