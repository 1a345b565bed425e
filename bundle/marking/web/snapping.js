// The centre of a target near a click.
//
// A cross, a chequer and a dot all look the same after half a turn about their centre, at any angle and from any side.
// So the gradients g and h at opposite offsets from the centre cancel. Over a disc, Σ (g - h)(g - h)ᵀ is the part of
// the picture that is symmetric, and Σ |g + h|² is the rest. The first has to outweigh the second in its weakest
// direction too, since a line is symmetric about each of its points.

const REACH = 4; // pixels from the click to the centre
const DISCS = [6, 9, 13, 19, 28]; // radii in pixels, for targets of all sizes
const LEAST_SYMMETRY = 8; // the ratio of those two parts
const FAINTEST = 2; // grey values a pixel: gradients below this count as noise
const PATCH = 2 * (REACH + DISCS.at(-1) + 4);

// The gradients along x and y of a grey patch, a little smoothed.
function gradientsOf(grey) {
  const [alongX, alongY] = [new Float32Array(grey.length), new Float32Array(grey.length)];
  const slope = (at, step, side) => {
    const rise = (own) => grey[own + step] - grey[own - step];
    return (rise(at - side) + 2 * rise(at) + rise(at + side)) / 8;
  };
  for (let at = PATCH + 1; at < grey.length - PATCH - 1; at++) {
    alongX[at] = slope(at, 1, PATCH);
    alongY[at] = slope(at, PATCH, 1);
  }
  return [alongX, alongY];
}

// For each disc about a centre on the grid of half pixels, which is given twice over in whole numbers.
function symmetries([alongX, alongY], twiceX, twiceY) {
  const rings = DISCS.map(() => [0, 0, 0, 0]);
  const widest = DISCS.at(-1);
  for (let y = Math.ceil(twiceY / 2); y <= twiceY / 2 + widest; y++)
    for (let x = Math.ceil(twiceX / 2 - widest); x <= twiceX / 2 + widest; x++) {
      const squared = (x - twiceX / 2) ** 2 + (y - twiceY / 2) ** 2;
      const sums = rings[DISCS.findIndex((radius) => squared <= radius * radius)];
      if (!sums) continue;
      const here = y * PATCH + x,
        opposite = (twiceY - y) * PATCH + twiceX - x;
      const dx = alongX[here] - alongX[opposite],
        dy = alongY[here] - alongY[opposite];
      sums[0] += dx * dx;
      sums[1] += dx * dy;
      sums[2] += dy * dy;
      sums[3] += ((alongX[here] + alongX[opposite]) ** 2 + (alongY[here] + alongY[opposite]) ** 2) / 2 + FAINTEST ** 2;
    }
  let disc = [0, 0, 0, 0];
  return rings.map((ring) => {
    const [xx, xy, yy, rest] = (disc = plus(disc, ring));
    return (
      ellipseOf([
        [xx, xy],
        [xy, yy],
      ])[1] **
        2 /
      rest
    );
  });
}

function interpolated(values, x, y) {
  const at = Math.floor(y) * PATCH + Math.floor(x),
    u = x % 1,
    v = y % 1;
  return (
    (1 - v) * ((1 - u) * values[at] + u * values[at + 1]) +
    v * ((1 - u) * values[at + PATCH] + u * values[at + PATCH + 1])
  );
}

// Gauss-Newton on the differences of the grey values at opposite offsets.
function refined(grey, gradients, start, radius) {
  let centre = start;
  for (let count = 0; count < MOST_STEPS; count++) {
    const [design, differences] = [[], []];
    for (let dy = 0.5; dy < radius; dy++)
      for (let dx = 0.5 - radius; dx < radius; dx++) {
        if (Math.hypot(dx, dy) > radius) continue;
        const [x, y] = centre;
        const across = (values) => interpolated(values, x + dx, y + dy) - interpolated(values, x - dx, y - dy);
        design.push(gradients.map(across));
        differences.push(across(grey));
      }
    const step = leastSquares(design, differences);
    centre = plus(centre, step, -0.5); // smoothed gradients understate sharp edges, so a whole step would overshoot
    if (!(norm(plus(centre, start, -1)) < 1)) return null;
    if (norm(step) < 10 * SETTLED) break;
  }
  return centre;
}

// In a grey patch of PATCH by PATCH pixels, with the click within a pixel of its middle. Null if there is no target.
function centreOfTarget(grey, click) {
  const gradients = gradientsOf(grey);
  const [x, y] = plus(click, [0.5, 0.5], -1); // as indices, which count from the first pixel's centre
  let best = { symmetry: LEAST_SYMMETRY };
  for (let twiceY = Math.ceil(2 * (y - REACH)); twiceY <= 2 * (y + REACH); twiceY++)
    for (let twiceX = Math.ceil(2 * (x - REACH)); twiceX <= 2 * (x + REACH); twiceX++) {
      if (Math.hypot(twiceX / 2 - x, twiceY / 2 - y) > REACH) continue;
      symmetries(gradients, twiceX, twiceY).forEach((symmetry, disc) => {
        if (symmetry > best.symmetry) best = { symmetry, centre: [twiceX / 2, twiceY / 2], radius: DISCS[disc] };
      });
    }
  const centre = best.centre && refined(grey, gradients, best.centre, best.radius);
  return centre ? plus(centre, [0.5, 0.5]) : null;
}
