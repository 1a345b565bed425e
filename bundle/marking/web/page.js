// The page: the list of points, the photos of one of them, the buttons and the keys.

const ENOUGH = 3; // marks of a point: two place it, and the third checks them
const NUDGE = 0.25,
  LONG_NUDGE = 1; // pixels
const ZOOM_STEP = 1.5;
const ROOM = 1.2; // the view reaches this much farther than the ellipse
const LEAST_RADIUS = 25; // pixels of the photo around a target, in a small view

const byId = (id) => document.getElementById(id);
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const job = JSON.parse(byId("job").textContent);
const entries = new Map(
  [...document.querySelectorAll(".point")].map((entry) => [job.points[entry.dataset.point], entry]),
);
const rays = new Rays(job);
const marks = new Marks(job, refresh);
const viewer = new Viewer(byId("viewer"), {
  moved: drawViewer,
  hovered: (pixel) => (byId("cursor").textContent = pixel.map((value) => value.toFixed(1)).join(", ")),
  clicked: markAt,
  retracted() {
    marks.retract();
    say("A double click only zooms in. Click once to set a mark.");
  },
});
const meetings = new Map(); // by point, for as long as its marks stay as they are
let current = null; // the slot in the viewer
let scenes = new Map(); // of its point, by photo

// What the marks tell

const viewOf = (point, photo) => point.views.find((view) => job.photos[view.photo] === photo);

// Those that the page offers, and any others that have a mark.
function photosOf(point) {
  const offered = point.views.filter((view) => view.isOffered).map((view) => job.photos[view.photo]);
  return [...new Set([...offered, ...marks.of(point).map((slot) => slot.photo)])];
}

// The marks whose photos are oriented, and their intersection if they are two or more.
function meetingOf(point) {
  const key = JSON.stringify(marks.of(point).map(({ photo, mark }) => [photo.key, mark]));
  if (meetings.get(point)?.key !== key) meetings.set(point, { key, ...intersected(point) });
  return meetings.get(point);
}

function intersected(point) {
  const used = marks
    .of(point)
    .filter(({ photo }) => photo.size)
    .map(({ photo, mark }) => ({ photo, ...mark }));
  const distance = used.length && (viewOf(point, used[0].photo) ?? point.views[0])?.distance;
  return distance ? { used, distance, ...(used.length > 1 && rays.intersect(used, distance)) } : { used: [] };
}

function stateOf(point) {
  const [count, { agree, misses }] = [marks.of(point).length, meetingOf(point)];
  const [offered, said] = [photosOf(point).length, counted(count, "mark")];
  if (agree === false)
    return ["doubt", `${said} disagree${misses ? `, ${Math.max(...misses).toFixed(1)} px off` : ""}`];
  if (count >= ENOUGH) return ["done", `✓ ${said}`];
  if (count === 0) return ["none", offered ? `no mark, in ${counted(offered, "photo")}` : "no photo could be read"];
  if (count === offered) return [count > 1 ? "done" : "begun", `${said}, no more photos`];
  return ["begun", `${said}, ${ENOUGH - count} to go`];
}

function sceneOf(point, photo, meeting) {
  const { mark } = marks.slot(point, photo);
  const scene = { photo, mark, predicted: viewOf(point, photo) };
  if (mark) {
    const miss = meeting.misses?.[meeting.used.findIndex((own) => own.photo === photo)];
    const said = `${mark.blur > 1 ? "rough mark" : "marked"}${miss === undefined ? "" : `, ${miss.toFixed(1)} px off`}`;
    return { ...scene, state: [meeting.agree === false ? "doubt" : mark.blur > 1 ? "begun" : "done", said] };
  }
  if (!photo.size) return { ...scene, state: ["none", "not marked"] };
  if (meeting.used.length === 1) scene.line = rays.line(meeting.used[0], meeting.distance, photo);
  if (meeting.place) scene.narrowed = rays.search(meeting, photo);
  if (meeting.place && !(scene.narrowed && isInside(photo, scene.narrowed.pixel)))
    return { ...scene, state: ["none", "outside this photo"] };
  const sought = scene.narrowed ?? scene.predicted;
  return { ...scene, state: ["none", sought ? `within ${Math.ceil(reachOf(sought))} px` : "not marked"] };
}

const reachOf = ({ covariance }) => job.confidence * ellipseOf(covariance)[0];

// The centre and the radius of what is worth looking at. A line that misses the ellipse draws the eye to itself.
function focusOf({ mark, narrowed, predicted, line }) {
  const sought = narrowed ?? predicted;
  if (mark || !sought) return [mark?.pixel ?? [0, 0], LEAST_RADIUS];
  const away = (pixel) => norm(plus(pixel, sought.pixel, -1));
  const nearest = line?.toSorted((one, other) => away(one) - away(other))[0];
  const isMissed = nearest && away(nearest) > Math.max(reachOf(sought), LEAST_RADIUS);
  return isMissed ? [nearest, away(nearest)] : [sought.pixel, Math.max(ROOM * reachOf(sought), LEAST_RADIUS)];
}

// Showing it

function say(text, isDoubt = false) {
  byId("message").textContent = text;
  byId("message").classList.toggle("doubt", isDoubt);
}

function showState(element, [state, text], isCurrent) {
  element.dataset.state = state;
  element.querySelector(".state").textContent = text;
  element.setAttribute("aria-current", isCurrent);
}

function drawViewer() {
  if (current) draw(viewer.canvas, scenes.get(current.photo), viewer.frame, layersOf(current.photo), job.confidence);
}

function drawSmall(canvas, scene) {
  const [centre, radius] = focusOf(scene);
  const [frame, layers] = [{ centre, scale: canvas.clientWidth / (2 * radius) }, scene.photo.layers ?? []];
  const { photo, ...overlays } = scene;
  const content = JSON.stringify([photo.key, overlays, frame, layers.map((layer) => Boolean(layer.image))]);
  if (canvas.content !== content) draw(canvas, scene, frame, layers, job.confidence); // most stay as they were
  canvas.content = content;
}

function showPhotos() {
  const { point } = current;
  const [meeting, photos] = [meetingOf(point), [...new Set([...photosOf(point), current.photo])]];
  scenes = new Map(photos.map((photo) => [photo, sceneOf(point, photo, meeting)]));
  const list = byId("views");
  while (list.children.length > photos.length) list.lastElementChild.remove();
  while (list.children.length < photos.length) list.append(byId("view").content.firstElementChild.cloneNode(true));
  photos.forEach((photo, at) => {
    const button = list.children[at];
    button.querySelector("b").textContent = photo.name;
    button.onclick = () => show(marks.slot(point, photo));
    showState(button, scenes.get(photo).state, photo === current.photo);
    drawSmall(button.querySelector("canvas"), scenes.get(photo));
  });
  const more = point.views.length > photos.length ? `; the best ${photos.length} are here` : "";
  byId("seen").textContent = `Predicted in ${counted(point.views.length, "photo")}${more}.`;
  const waiting = [...photos.flatMap((photo) => photo.layers ?? []), current.photo.original].filter(
    (own) => own && !own.loading,
  );
  if (waiting.length) Promise.all(waiting.map(loaded)).then(refresh);
}

function refresh() {
  for (const [point, entry] of entries) showState(entry, stateOf(point), point === current?.point);
  const done = [...entries.values()].filter((entry) => entry.dataset.state === "done").length;
  const [count, unfiled, differing] = [marks.all.length, marks.unfiled.length, marks.differing.length];
  byId("progress").textContent = `${done} of ${counted(entries.size, "point")} done`;
  byId("count").textContent = counted(count, "mark") + (unfiled ? `, ${counted(unfiled, "change")} to save` : "");
  byId("save").classList.toggle("due", count > 0 && unfiled > 0);
  const usable = { save: count, undo: marks.canUndo, redo: marks.canRedo, remove: current?.mark };
  for (const id of ["whole", "search", "next"]) usable[id] = current;
  for (const [id, isUsable] of Object.entries(usable)) byId(id).disabled = !isUsable;
  byId("no-storage").hidden = marks.isKept;
  byId("differing").hidden ||= differing === 0;
  byId("differing").firstChild.textContent = `You have changed ${differing} of the marks that came with this page.`;
  if (!current) return;
  showPhotos();
  drawViewer();
}

function lookAtTarget() {
  viewer.lookAround(...focusOf(scenes.get(current.photo)));
}

function show(slot) {
  current = slot;
  viewer.size = slot.photo.size ?? [Infinity, Infinity];
  byId("point-name").textContent = slot.point.name;
  byId("photo-name").textContent = `in ${slot.photo.name}`;
  refresh();
  lookAtTarget();
  for (const chosen of document.querySelectorAll('[aria-current="true"]')) chosen.scrollIntoView({ block: "nearest" });
  if (!slot.photo.layers) say("The page has no picture of this photo. Its mark is saved with the others.");
  else if (slot.mark) say(`Marked at ${written(slot.mark)}. The arrow keys nudge the mark, and a click sets it anew.`);
  else
    say(viewer.frame.scale < CLOSE_ENOUGH ? "Find the target, and click it to zoom in." : "Click the target's centre.");
}

// At its first photo with no mark, or else at its first.
function showPoint(point) {
  const slots = photosOf(point).map((photo) => marks.slot(point, photo));
  if (slots.length) show(slots.find((slot) => !slot.mark) ?? slots[0]);
  else say(`None of the photos of ${point.name} could be read; see the notes below the list.`, true);
}

function showFirstPoint() {
  const points = [...entries.keys()].filter((point) => photosOf(point).length);
  if (points.length) showPoint(points.find((point) => stateOf(point)[0] !== "done") ?? points[0]);
  else say("None of the photos could be read; see the notes below the list.", true);
}

function step(by, toAnotherPoint) {
  const points = [...entries.keys()].filter((point) => point === current.point || photosOf(point).length);
  const photos = [...scenes.keys()];
  const photo = photos[photos.indexOf(current.photo) + by];
  if (photo && !toAnotherPoint) return show(marks.slot(current.point, photo));
  const point = points.at((points.indexOf(current.point) + by) % points.length);
  if (by > 0 || toAnotherPoint) showPoint(point);
  else show(marks.slot(point, photosOf(point).at(-1) ?? current.photo));
}

// Changing it

const written = (mark) => mark.pixel.map((value) => value.toFixed(2)).join(", ");

// Whether the mark was set.
function setMark(pixel, blur, how = "") {
  const { photo, point } = current;
  if (!photo.layers || !isInside(photo, pixel)) {
    say(photo.layers ? "That is outside the photo, so nothing was marked." : "This photo cannot be seen here.", true);
    return false;
  }
  marks.change([[current, { pixel: pixel.map((value) => Math.round(100 * value) / 100), blur }]]);
  const predicted = viewOf(point, photo);
  const doubts = [
    blur > 1 && "The picture is reduced here, so the mark is rough. Open the photos, and click again.",
    predicted && rays.isFarFrom(predicted, current.mark) && "It is far from the prediction. Is it this point's target?",
    meetingOf(point).agree === false && "This point's marks disagree. Check that all are on the same target.",
  ].filter(Boolean);
  say([`Marked at ${written(current.mark)}${how}.`, ...doubts].join(" "), doubts.length > 0);
  return true;
}

function markAt(click) {
  if (!current) return false;
  const { photo } = current;
  const snaps = byId("snap").checked && photo.layers && isInside(photo, click);
  const centre = snaps && snapped(photo, click);
  const how = centre
    ? `, the centre of the target, ${norm(plus(centre, click, -1)).toFixed(1)} px from the click`
    : ", as clicked";
  return setMark(centre || click, blurAt(photo, click), how);
}

function nudge(direction, isLong) {
  if (current.mark) setMark(plus(current.mark.pixel, direction, isLong ? LONG_NUDGE : NUDGE), current.mark.blur);
  else viewer.look(plus(viewer.frame.centre, direction, viewer.canvas.clientHeight / 8 / viewer.frame.scale));
}

function removeMark() {
  if (!current.mark) return;
  marks.change([[current, null]]);
  say("The mark was removed.");
}

function showChanged(slot, what) {
  if (!slot) return;
  if (slot !== current) show(slot);
  say(what);
}

function save() {
  if (marks.all.length === 0) return;
  const address = URL.createObjectURL(new Blob([listOf(job, marks.all)], { type: "text/plain" }));
  Object.assign(document.createElement("a"), { href: address, download: "gcp_list.txt" }).click();
  marks.noteFiled();
  const listed = (what, points) => points.length && `${what}: ${points.map((point) => point.name).join(", ")}.`;
  const points = [...entries.keys()];
  const doubts = [
    listed(
      "The marks disagree for",
      points.filter((point) => meetingOf(point).agree === false),
    ),
    listed(
      "There is only one mark for",
      points.filter((point) => marks.of(point).length === 1),
    ),
    listed(
      "Some marks are rough for",
      points.filter((point) => marks.of(point).some((slot) => slot.mark.blur > 1)),
    ),
  ].filter(Boolean);
  const saved = `${counted(marks.all.length, "mark")} went to your downloads. Give that file to adjust with --marks.`;
  say([saved, ...doubts].join(" "), doubts.length > 0);
}

async function openList([file]) {
  const { rows, refused } = rowsIn(job, await file.text());
  const pairs = rows.map(({ point, photo, pixel }) => [marks.slot(point, photo), { pixel, blur: 1 }]);
  const changes = pairs.filter(([slot, mark]) => !isSame(slot.mark, mark));
  const replaced = changes.filter(([slot]) => slot.mark).length;
  if (changes.length) marks.change(changes);
  marks.noteFiled(pairs.map(([slot]) => slot));
  if (current) lookAtTarget();
  else showFirstPoint();
  const added = changes.length - replaced;
  const taken = `${file.name}: ${counted(rows.length, "mark")} opened, ${added} new and ${replaced} moved.`;
  if (refused.length === 0) return say(taken, rows.length === 0);
  const [{ line, reason }] = refused;
  const left = `Left out, and not saved from here: ${counted(refused.length, "line")}. Line ${line} ${reason}.`;
  say(`${taken} ${left} For other layouts, run mark with --marks.`, true);
}

async function openPhotos(files) {
  const photos = job.photos.filter((photo) => photo.file);
  let found = 0;
  for (const photo of photos) found += await takeOriginal(photo, files);
  refresh();
  const rest = found < photos.length ? " The others are not in that folder, have changed, or are no JPEG." : "";
  say(`${found} of ${counted(photos.length, "photo")} are now sharp throughout.${rest}`, Boolean(rest));
}

// Buttons and keys

const ACTIONS = {
  undo: () => showChanged(marks.undo(), "The last change was undone."),
  redo: () => showChanged(marks.redo(), "The change was made again."),
  save,
  "open-list": () => byId("list-file").click(),
  "open-photos": () => byId("photo-files").click(),
  "take-given": () => marks.change(marks.differing.map((slot) => [slot, slot.given])),
  "zoom-in": () => viewer.zoom(ZOOM_STEP),
  "zoom-out": () => viewer.zoom(1 / ZOOM_STEP),
  whole: () => current.photo.size && viewer.lookAtAll(),
  search: lookAtTarget,
  remove: removeMark,
  next: () => step(1),
};
const KEYS = {
  arrowleft: (shift) => nudge([-1, 0], shift),
  arrowright: (shift) => nudge([1, 0], shift),
  arrowup: (shift) => nudge([0, -1], shift),
  arrowdown: (shift) => nudge([0, 1], shift),
  n: (shift) => step(1, shift),
  p: (shift) => step(-1, shift),
  s: () => byId("snap").click(),
  t: ACTIONS.search,
  w: ACTIONS.whole,
  "+": ACTIONS["zoom-in"],
  "=": ACTIONS["zoom-in"],
  "-": ACTIONS["zoom-out"],
  delete: removeMark,
  backspace: removeMark,
};
const CONTROL_KEYS = { z: (shift) => (shift ? ACTIONS.redo : ACTIONS.undo)(), y: ACTIONS.redo, s: save };

for (const [id, action] of Object.entries(ACTIONS)) byId(id).addEventListener("click", action);
for (const [point, entry] of entries) entry.addEventListener("click", () => showPoint(point));
for (const [id, open] of [
  ["list-file", openList],
  ["photo-files", openPhotos],
])
  byId(id).addEventListener("change", async ({ target }) => {
    if (target.files.length)
      await open([...target.files]).catch((error) => say(`That could not be read: ${error.message}`, true));
    target.value = ""; // or the same file could not be opened twice
  });
window.addEventListener("keydown", (event) => {
  const action = (event.ctrlKey || event.metaKey ? CONTROL_KEYS : KEYS)[event.key.toLowerCase()];
  if (!action || event.altKey || !current) return;
  event.preventDefault();
  action(event.shiftKey);
});
window.addEventListener("resize", refresh);
window.addEventListener("beforeunload", (event) => {
  if (!marks.isKept && marks.unfiled.length) event.preventDefault();
});

byId("differing").hidden = false; // it speaks of what the browser had kept, and so never comes back once it has gone
refresh();
showFirstPoint();
if (marks.unfiled.length)
  say(`This browser had kept ${counted(marks.unfiled.length, "change")} that no saved list has yet.`);
