// The marks, their history, and the copy of them that the browser keeps.
//
// A slot is one point in one photo. It has the `mark` as it stands, the one that was `given` to the command, and the
// one that was last `filed` in a list. Each is null or {pixel, blur}. The browser keeps each changed slot by itself, so
// two pages that are open at once do not overwrite each other's work.

const STORED = "aerobundle-mark-1:"; // the number is the format of the keys and the values

const isSame = (one, other) => (one && other ? norm(plus(one.pixel, other.pixel, -1)) < 0.01 : !one && !other);
const isMark = (mark) => mark === null || [mark?.pixel?.[0], mark?.pixel?.[1], mark?.blur].every(Number.isFinite);

class Marks {
  #slots = new Map();
  #done = [];
  #undone = [];
  #undoneBefore = [];
  isKept = true;

  constructor(job, onChange) {
    this.onChange = onChange;
    this.pointNamed = new Map(job.points.map((point) => [point.name, point]));
    this.photoWithKey = new Map(job.photos.map((photo) => [photo.key, photo]));
    for (const point of job.points) {
      this.#slots.set(point, new Map());
      for (const { photo, pixel } of point.given) {
        const mark = { pixel, blur: 1 };
        Object.assign(this.slot(point, job.photos[photo]), { mark, given: mark, filed: mark });
      }
    }
    this.#withStorage(() => Object.keys(localStorage).forEach((key) => this.#restore(key)));
    window.addEventListener("storage", ({ key }) => this.#restore(key) && onChange());
  }

  slot(point, photo) {
    const slots = this.#slots.get(point);
    if (!slots.has(photo)) slots.set(photo, { point, photo, mark: null, given: null, filed: null });
    return slots.get(photo);
  }

  // The slots of a point that have a mark, in an order that a reload does not change.
  of(point) {
    const marked = [...this.#slots.get(point).values()].filter((slot) => slot.mark);
    return marked.sort((one, other) => one.photo.name.localeCompare(other.photo.name));
  }

  get #every() {
    return [...this.#slots.values()].flatMap((slots) => [...slots.values()]);
  }

  get all() {
    return [...this.#slots.keys()].flatMap((point) => this.of(point));
  }

  get unfiled() {
    return this.#every.filter((slot) => !isSame(slot.mark, slot.filed));
  }

  get differing() {
    return this.#every.filter((slot) => slot.given && !isSame(slot.mark, slot.given));
  }

  get canUndo() {
    return this.#done.length > 0;
  }

  get canRedo() {
    return this.#undone.length > 0;
  }

  // Pairs of a slot and its new mark, as one step of the history.
  change(pairs) {
    this.#done.push(this.#exchange(pairs));
    [this.#undoneBefore, this.#undone] = [this.#undone, []];
    this.onChange();
  }

  // As if the last change had never been made.
  retract() {
    this.#exchange(this.#done.pop());
    this.#undone = this.#undoneBefore;
    this.onChange();
  }

  undo() {
    return this.#move(this.#done, this.#undone);
  }

  redo() {
    return this.#move(this.#undone, this.#done);
  }

  noteFiled(slots = this.unfiled) {
    for (const slot of slots) this.#store(Object.assign(slot, { filed: slot.mark }));
    this.onChange();
  }

  // It returns a slot that has changed.
  #move(from, to) {
    if (from.length === 0) return null;
    to.push(this.#exchange(from.pop()));
    this.onChange();
    return to.at(-1)[0][0];
  }

  // It returns the pairs that would put things back.
  #exchange(pairs) {
    const before = pairs.map(([slot]) => [slot, slot.mark]);
    for (const [slot, mark] of pairs) this.#store(Object.assign(slot, { mark }));
    return before;
  }

  #store({ point, photo, mark, given, filed }) {
    const key = `${STORED}${photo.key}:${point.name}`;
    this.#withStorage(() => {
      if (isSame(mark, given) && isSame(filed, given)) localStorage.removeItem(key);
      else localStorage.setItem(key, JSON.stringify({ mark, filed }));
    });
  }

  // Whether the key is that of a slot of this page.
  #restore(key) {
    if (!key?.startsWith(STORED)) return false;
    const [photoKey, ...name] = key.slice(STORED.length).split(":");
    const [point, photo] = [this.pointNamed.get(name.join(":")), this.photoWithKey.get(photoKey)];
    if (!point || !photo) return false;
    const slot = this.slot(point, photo);
    const { mark, filed } = JSON.parse(localStorage.getItem(key)) ?? { mark: slot.given, filed: slot.given };
    if (isMark(mark) && isMark(filed)) Object.assign(slot, { mark, filed });
    return true;
  }

  // A browser may forbid storage, or have no room left.
  #withStorage(use) {
    try {
      use();
    } catch {
      this.isKept = false;
    }
  }
}
