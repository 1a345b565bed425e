// gcp_list.txt: a line that names the system, then rows of X Y Z x y photo point.
// The page opens what it saves. The command reads all other layouts, and hands their marks to the page.

const FIRST_CENTRE = [0.5, 0.5]; // OpenDroneMap counts from the centre of the first pixel

function listOf(job, slots) {
  const rows = slots.map(({ point, photo, mark }) => {
    const pixel = plus(mark.pixel, FIRST_CENTRE, -1).map((value) => value.toFixed(2));
    return [...point.before, ...pixel, photo.label, ...point.after].join("\t");
  });
  return [job.system, ...rows].join("\n") + "\n";
}

// The rows {point, photo, pixel} of a list, and for each line that is of no use its number and the reason.
function rowsIn(job, text) {
  const points = new Map(job.points.map((point) => [point.after[0], point]));
  const photos = new Map(job.photos.map((photo) => [photo.label, photo]));
  const [rows, refused] = [[], []];
  for (const [at, line] of text.split(/\r\n|\r|\n/).entries()) {
    const cells = line
      .trim()
      .split(line.includes("\t") ? "\t" : / +/)
      .map((cell) => cell.trim());
    const pixel = plus(
      [cells[3], cells[4]].map((cell) => (cell ? Number(cell) : NaN)),
      FIRST_CENTRE,
    );
    const [photo, point] = [photos.get(cells[5]), points.get(cells[6])];
    const isRow = cells.length >= 7 && pixel.every(Number.isFinite);
    if (!cells[0] || cells[0].startsWith("#") || (at === 0 && !isRow)) continue;
    const earlier = rows.find((row) => row.point === point && row.photo === photo);
    const reason =
      (!isRow && "is not X, Y, Z, x, y, photo and point") ||
      (cells.slice(7).some((cell) => /^draft:/i.test(cell)) && "is a row of the draft") ||
      (!point && `names the point ${cells[6]}, which this page does not have`) ||
      (!photo && `names the photo ${cells[5]}, which the block does not have`) ||
      (photo.size && !isInside(photo, pixel) && "has a pixel outside the photo") ||
      (earlier && `marks the same point in the same photo as line ${earlier.line}`);
    if (reason) refused.push({ line: at + 1, reason });
    else rows.push({ line: at + 1, point, photo, pixel });
  }
  return { rows, refused };
}
