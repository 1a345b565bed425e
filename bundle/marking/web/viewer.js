// The large view of one photo. It tells a plain click from all other gestures, which only move the view.

const CLOSE_ENOUGH = 3; // screen pixels for each of the photo's. From farther off, a click zooms in.
const WORKING = 6; // the scale at which a target is shown for marking
const CLOSEST = 40;
const SLIP = 3; // screen pixels that the pointer may move in a click
const WHEEL = 400; // the wheel's pixels that change the scale by a factor of e

class Viewer {
  frame = { centre: [0, 0], scale: 1 };
  size = [1, 1];
  #pointers = new Map();
  #press = null; // where the button went down, for as long as that may become a click
  #hasMarked = false;

  // `on` has the functions moved(), hovered(pixel), retracted(), and clicked(pixel), which says whether it set a mark.
  constructor(canvas, on) {
    Object.assign(this, { canvas, on });
    canvas.addEventListener("pointerdown", (event) => this.#down(event));
    canvas.addEventListener("pointermove", (event) => this.#move(event));
    canvas.addEventListener("lostpointercapture", (event) => this.#up(event));
    canvas.addEventListener("click", (event) => this.#click(event));
    canvas.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    window.addEventListener("keydown", () => (this.#hasMarked = false)); // the last change may now be another
    new ResizeObserver(() => on.moved()).observe(canvas);
  }

  get #extent() {
    return [this.canvas.clientWidth, this.canvas.clientHeight];
  }

  get #wholeScale() {
    return Math.min(...this.#extent.map((side, axis) => side / this.size[axis]));
  }

  pixelAt(screen) {
    const { left, top, width, height } = this.canvas.getBoundingClientRect();
    return plus(this.frame.centre, plus(screen, [left + width / 2, top + height / 2], -1), 1 / this.frame.scale);
  }

  look(centre, scale = this.frame.scale) {
    this.#press = null;
    const within = centre.map((value, axis) => Math.min(Math.max(value, 0), this.size[axis]));
    this.frame = { centre: within, scale: this.#allowed(scale) };
    this.canvas.classList.toggle("close", this.frame.scale >= CLOSE_ENOUGH);
    this.on.moved();
  }

  lookAtAll() {
    this.look(scaled(this.size, 0.5), this.#wholeScale);
  }

  // At a disc of this radius in the photo's pixels.
  lookAround(centre, radius) {
    this.look(centre, Math.max(Math.min(Math.min(...this.#extent) / (2 * radius), WORKING), this.#wholeScale));
  }

  zoom(factor, about = this.frame.centre) {
    const scale = this.#allowed(this.frame.scale * factor);
    this.look(plus(about, plus(this.frame.centre, about, -1), this.frame.scale / scale), scale);
  }

  #allowed(scale) {
    return Math.min(Math.max(scale, Math.min(this.#wholeScale, 1) / 2), CLOSEST);
  }

  #down(event) {
    const screen = [event.clientX, event.clientY];
    this.canvas.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, screen);
    const isModified = event.shiftKey || event.ctrlKey || event.altKey || event.metaKey;
    this.#press = event.button === 0 && !isModified && this.#pointers.size === 1 ? screen : null;
  }

  #move(event) {
    const [screen, before] = [[event.clientX, event.clientY], this.#pointers.get(event.pointerId)];
    if (before && !(this.#press && norm(plus(screen, this.#press, -1)) <= SLIP)) {
      this.canvas.classList.add("panning");
      const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
      const apart = (own) => Math.max(norm(plus(own, other, -1)), 1);
      if (other) this.zoom(apart(screen) / apart(before), this.pixelAt(other));
      else this.look(plus(this.frame.centre, plus(before, screen, -1), 1 / this.frame.scale));
      this.#pointers.set(event.pointerId, screen);
    }
    this.on.hovered(this.pixelAt(screen));
  }

  #up(event) {
    this.#pointers.delete(event.pointerId);
    this.canvas.classList.remove("panning");
  }

  // Only the second click tells that the first was half of a double click, so that one's mark is then taken back.
  #click(event) {
    const [press, hadMarked] = [this.#press, this.#hasMarked];
    [this.#press, this.#hasMarked] = [null, false];
    if (event.detail > 1 && hadMarked) {
      this.on.retracted();
      this.zoom(2, this.pixelAt([event.clientX, event.clientY]));
    }
    if (event.detail > 1 || !press) return;
    if (this.frame.scale < CLOSE_ENOUGH) this.zoom(WORKING / this.frame.scale, this.pixelAt(press));
    else this.#hasMarked = this.on.clicked(this.pixelAt(press));
  }

  #wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
    this.zoom(Math.exp(-pixels / WHEEL), this.pixelAt([event.clientX, event.clientY]));
  }
}
