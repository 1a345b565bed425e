// From the marks of a point to where it must be in the other photos.
//
// A lens is a grid of rays in the camera frame, between which parabolas interpolate. Each ray misses the point by an
// error of its own, from the click and from the block. The point is their least-squares intersection, and its
// covariance goes into another photo as J Σ Jᵀ. The survey plays no part, so a wrong coordinate does no harm.

const CLICK_SIGMA = 0.7; // pixels of the picture that was clicked
const CRITICAL = 3.09; // the normal quantile, for one chance in a thousand, beyond which marks disagree
const FAR = 3.72; // sigmas from a prediction: the same chance, in two dimensions
const MOST_STEPS = 20;
const SETTLED = 1e-3; // pixels
const BEYOND = 0.1; // the share of its size by which a lens's grid is trusted outside the photo

const dot = (a, b) => a.reduce((sum, value, at) => sum + value * b[at], 0);
const plus = (a, b, times = 1) => a.map((value, at) => value + times * b[at]);
const scaled = (a, times) => a.map((value) => value * times);
const norm = (a) => Math.hypot(...a);
const transposed = (matrix) => matrix[0].map((_, at) => matrix.map((row) => row[at]));
const applied = (matrix, vector) => matrix.map((row) => dot(row, vector));
const product = (a, b) => a.map((row) => applied(transposed(b), row));
const cross = ([a, b, c], [x, y, z]) => [b * z - c * y, c * x - a * z, a * y - b * x];

// (AᵀA)⁻¹ for a matrix of two or three columns.
function cofactorsOf(design) {
  const [a, b, c] = product(transposed(design), design);
  const adjugate = c
    ? [cross(b, c), cross(c, a), cross(a, b)]
    : [
        [b[1], -a[1]],
        [-b[0], a[0]],
      ];
  return adjugate.map((row) => scaled(row, 1 / dot(a, adjugate[0])));
}

const leastSquares = (design, wanted) => applied(cofactorsOf(design), applied(transposed(design), wanted));

function derivatives(of, at, step) {
  const moved = (axis, by) => of(at.map((value, own) => (own === axis ? value + by : value)));
  return transposed(at.map((_, axis) => scaled(plus(moved(axis, step), moved(axis, -step), -1), 0.5 / step)));
}

const isInside = (photo, pixel, margin = 0) =>
  pixel.every((value, axis) => Math.abs(value / photo.size[axis] - 0.5) <= 0.5 + margin);

class Rays {
  constructor({ lenses, nodes, noise }) {
    Object.assign(this, { lenses, nodes, noise });
  }

  direction(photo, pixel) {
    const [across, down] = pixel.map((value, axis) => {
      const place = (value / photo.size[axis]) * (this.nodes - 1);
      const middle = Math.min(Math.max(Math.round(place), 1), this.nodes - 2);
      const t = place - middle;
      return [
        [middle - 1, (t * (t - 1)) / 2],
        [middle, 1 - t * t],
        [middle + 1, (t * (t + 1)) / 2],
      ];
    });
    const lens = this.lenses[photo.lens];
    const ray = [0, 0, 0];
    for (const [row, rowWeight] of down)
      for (const [column, weight] of across)
        for (const axis of [0, 1, 2])
          ray[axis] += rowWeight * weight * (lens[3 * (row * this.nodes + column) + axis] ?? NaN);
    return applied(photo.worldFromCamera, ray);
  }

  // A rolling shutter takes each row from another place.
  origin(photo, pixel) {
    return plus(photo.centre, photo.sweep, pixel[1] / photo.size[1] - 0.5);
  }

  // How far a place lies from a pixel, in pixels and to first order.
  miss(photo, pixel, place) {
    const toward = plus(place, this.origin(photo, pixel), -1);
    const byPixel = derivatives((moved) => this.direction(photo, moved), pixel, 0.5);
    return leastSquares(byPixel, plus(scaled(toward, 1 / norm(toward)), this.direction(photo, pixel), -1));
  }

  isAhead(photo, pixel, place) {
    return dot(this.direction(photo, pixel), plus(place, photo.centre, -1)) > 0;
  }

  // Null if the place is not in or near the photo.
  pixelOf(photo, place) {
    let pixel = scaled(photo.size, 0.5);
    for (let step = 0; step < MOST_STEPS && isInside(photo, pixel, BEYOND); step++) {
      const miss = this.miss(photo, pixel, place);
      pixel = plus(pixel, miss);
      if (norm(miss) < SETTLED) return this.isAhead(photo, pixel, place) ? pixel : null;
    }
    return null;
  }

  // The ray of one mark in another photo, from half to twice the distance at which the point was expected.
  line(mark, distance, photo) {
    const [origin, direction] = [this.origin(mark.photo, mark.pixel), this.direction(mark.photo, mark.pixel)];
    const distances = Array.from({ length: 65 }, (_, step) => distance * 2 ** (step / 32 - 1));
    return distances.map((own) => this.pixelOf(photo, plus(origin, direction, own))).filter(Boolean);
  }

  sigmaOf(mark) {
    return Math.hypot(CLICK_SIGMA * mark.blur, this.noise);
  }

  isFarFrom({ pixel, covariance }, mark) {
    const [major, minor, angle] = ellipseOf(covariance);
    const [x, y] = plus(mark.pixel, pixel, -1);
    const along = [x * Math.cos(angle) + y * Math.sin(angle), y * Math.cos(angle) - x * Math.sin(angle)];
    return norm([major, minor].map((axis, at) => along[at] / Math.hypot(axis, this.sigmaOf(mark)))) > FAR;
  }

  // Of two or more marks {photo, pixel, blur}, of which the first is about `distance` from the point.
  // It has no `place` if the rays do not meet in front of the photos.
  intersect(marks, distance) {
    const sigmas = marks.map((mark) => this.sigmaOf(mark));
    const misses = (place) => marks.map((mark) => this.miss(mark.photo, mark.pixel, place));
    const whitened = (place) => misses(place).flatMap((miss, at) => scaled(miss, 1 / sigmas[at]));
    const [{ photo, pixel }] = marks;
    const delta = 1e-5 * distance;
    let place = plus(this.origin(photo, pixel), this.direction(photo, pixel), distance);
    for (let count = 0; count < MOST_STEPS; count++) {
      const design = derivatives(whitened, place, delta);
      const step = leastSquares(design, whitened(place));
      place = plus(place, step, -Math.min(1, (0.5 * norm(plus(place, photo.centre, -1))) / norm(step)));
      if (!(norm(applied(design, step)) < SETTLED)) continue;
      if (!marks.every((mark) => this.isAhead(mark.photo, mark.pixel, place))) break;
      const redundancy = 2 * marks.length - 3;
      const variance = norm(whitened(place)) ** 2 / redundancy;
      const spread = 2 / (9 * redundancy); // Wilson and Hilferty's quantile of chi-square
      const agree = variance <= (1 - spread + CRITICAL * Math.sqrt(spread)) ** 3;
      const covariance = cofactorsOf(design).map((row) => scaled(row, agree ? 1 : variance));
      return { place, covariance, delta, agree, misses: misses(place).map(norm) };
    }
    return { agree: false };
  }

  // The pixel and the covariance of an intersection in another photo, or null if that does not see it.
  search({ place, covariance, delta }, photo) {
    const pixel = this.pixelOf(photo, place);
    if (!pixel) return null;
    const byPlace = derivatives((moved) => this.miss(photo, pixel, moved), place, delta);
    const [[xx, xy], [, yy]] = product(product(byPlace, covariance), transposed(byPlace));
    const own = this.sigmaOf({ blur: 1 }) ** 2;
    return {
      pixel,
      covariance: [
        [xx + own, xy],
        [xy, yy + own],
      ],
    };
  }
}

// The semi-axes for one sigma, and the radians from x toward y of the major one.
function ellipseOf([[xx, xy], [, yy]]) {
  const [mean, swing] = [(xx + yy) / 2, Math.hypot((xx - yy) / 2, xy)];
  return [Math.sqrt(mean + swing), Math.sqrt(Math.max(mean - swing, 0)), Math.atan2(2 * xy, xx - yy) / 2];
}
