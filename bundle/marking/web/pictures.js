// Drawing a photo, and what lies over it. A frame {centre, scale} is the pixel of the photo in the middle of a canvas,
// and the screen's pixels for each of the photo's.

const PREDICTED = "#fff",
  NARROWED = "#ffd500",
  MARKED = "#ff2bd6";
const START_OF_IMAGE = 0xffd8,
  START_OF_SCAN = 0xffda,
  TAGS = 0xffe1; // JPEG's markers

// The promise of a layer's image. Until that is there, the layer has no `image`.
function loaded(layer) {
  return (layer.loading ??= new Promise((resolve) => {
    const image = new Image();
    image.onload = () => resolve((layer.image = image));
    image.onerror = () => resolve(null);
    image.src = layer.address;
  }));
}

// The sharpest comes last.
const layersOf = (photo) => (photo.original?.image ? [photo.original] : (photo.layers ?? []));

function blurAt(photo, [x, y]) {
  const covers = ({ box: [left, top, width, height] }) =>
    x >= left && y >= top && x <= left + width && y <= top + height;
  return layersOf(photo).findLast(covers)?.blur ?? 1;
}

// A browser would turn the photo by its orientation tag, but marks count in the pixels as they are stored.
async function withoutTags(file) {
  const bytes = new DataView(await file.arrayBuffer());
  if (bytes.getUint16(0) !== START_OF_IMAGE) return null;
  const parts = [file.slice(0, 2)];
  let at = 2;
  while (at + 4 <= bytes.byteLength && bytes.getUint16(at) !== START_OF_SCAN) {
    const end = at + 2 + bytes.getUint16(at + 2);
    if (bytes.getUint16(at) !== TAGS) parts.push(file.slice(at, end));
    at = end;
  }
  return new Blob([...parts, file.slice(at)], { type: "image/jpeg" });
}

// Whether exactly one of the files is the photo's, and is a JPEG.
async function takeOriginal(photo, files) {
  const own = files.filter((file) => file.name === photo.file.name && file.size === photo.file.size);
  const jpeg = own.length === 1 && (await withoutTags(own[0]));
  if (jpeg) photo.original = { box: photo.layers[0].box, blur: 1, address: URL.createObjectURL(jpeg) };
  return Boolean(jpeg);
}

function drawLayers(context, layers) {
  context.imageSmoothingQuality = "high";
  for (const { image, box } of layers) if (image) context.drawImage(image, ...box);
}

// The centre of the target near a pixel, or null.
function snapped(photo, pixel) {
  const blur = blurAt(photo, pixel);
  const corner = pixel.map((value) => blur * (Math.round(value / blur) - PATCH / 2));
  const canvas = Object.assign(document.createElement("canvas"), { width: PATCH, height: PATCH });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.setTransform(1 / blur, 0, 0, 1 / blur, ...scaled(corner, -1 / blur));
  drawLayers(context, layersOf(photo));
  const { data } = context.getImageData(0, 0, PATCH, PATCH);
  const grey = Float32Array.from({ length: PATCH ** 2 }, (_, at) => dot([0.3, 0.59, 0.11], data.subarray(4 * at)));
  const centre = centreOfTarget(grey, scaled(plus(pixel, corner, -1), 1 / blur));
  return centre && plus(corner, centre, blur);
}

// A scene is {photo, predicted, narrowed, line, mark}, of which all but the photo may be missing.
function draw(canvas, { photo, predicted, narrowed, line, mark }, { centre, scale }, layers, confidence) {
  const { width, height } = canvas.getBoundingClientRect();
  [canvas.width, canvas.height] = [width, height].map((side) => Math.round(side * devicePixelRatio));
  const context = canvas.getContext("2d");
  context.scale(canvas.width / width, canvas.height / height);
  context.translate(width / 2, height / 2);
  context.scale(scale, scale);
  context.translate(...scaled(centre, -1));
  drawLayers(context, layers);

  const stroke = (colour, dashes, trace) => {
    context.beginPath();
    trace();
    context.setLineDash(scaled(dashes, 1 / scale));
    for (const [style, thickness] of [
      ["#0008", 3],
      [colour, 1.5],
    ]) {
      Object.assign(context, { strokeStyle: style, lineWidth: thickness / scale });
      context.stroke();
    }
  };
  const ellipse = ({ pixel, covariance }) => {
    const [major, minor, angle] = ellipseOf(covariance);
    const least = 7 / scale; // or it would hide the target
    context.ellipse(
      ...pixel,
      ...[major, minor].map((axis) => Math.max(confidence * axis, least)),
      angle,
      0,
      2 * Math.PI,
    );
  };
  if (layers[0]?.blur > 1) for (const { box } of layers.slice(1)) stroke("#fff6", [2, 4], () => context.rect(...box));
  if (predicted && !mark) stroke(PREDICTED, [6, 5], () => ellipse(predicted));
  if (line) stroke(NARROWED, [6, 9], () => line.forEach((pixel) => context.lineTo(...pixel)));
  if (narrowed) stroke(NARROWED, [], () => ellipse(narrowed));
  if (mark)
    stroke(MARKED, [], () => {
      for (const arm of [
        [1, 0],
        [0, 1],
        [-1, 0],
        [0, -1],
      ]) {
        context.moveTo(...plus(mark.pixel, arm, 4 / scale));
        context.lineTo(...plus(mark.pixel, arm, 20 / scale));
      }
    });
}
