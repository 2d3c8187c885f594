// The page of a match: two views, the morph between them, and the readout of a spot.
//
// A mirrored source is stored in the target's chirality, and its view shows the mirror image. So the two turn
// alike, and the morph need not flatten the shape on its way from one chirality to the other.

const BEST_COLOUR = [205, 220, 235], WORST_COLOUR = [220, 40, 40];

const sides = Object.entries(DATA.sides).map(([role, side]) => {
  const view = new View(element(role));
  const [rest, landings] = [side.vertices, side.landings].map((text) => decode(text, Float32Array));
  const [faces, numbers, matches] = [side.faces, side.numbers, side.matches].map((text) => decode(text, Uint32Array));
  const [colours, absent] = [side.colours, side.absent].map((text) => decode(text, Uint8Array));
  view.show({ vertices: rest, faces, colours, absent, pointRadius: side.pointRadius }, side.landmarks);
  return { role, view, rest, landings, numbers, matches, colours, absent };
});
const [source, target] = sides, views = sides.map(({ view }) => view);
const registered = decode(DATA.registered, Float32Array);
for (const measure of Object.values(DATA.measures)) measure.values = decode(measure.values, Float32Array);
let pointed = null, isPinned = false, lastMoved = source.view;

// A pinned spot stays while the pointer moves on, until another is pinned or the background is clicked.
function point(side, other, pixel, pins = false) {
  if (isPinned && !pins) return;
  const vertex = pixel ? side.view.pick(pixel).vertex : side.view.middle();
  setPinned(pins && vertex >= 0);
  if (vertex < 0) return;
  pointed = { side, other, vertex };
  side.view.mark(row(side.rest, vertex), side.rest);
  other.view.mark(side.absent[vertex] ? null : row(side.landings, vertex), other.rest);
  readOut();
}

function setPinned(value) {
  isPinned = value;
  document.body.classList.toggle("pinned", value);
}

function bringTogether() {
  const { turn, zoom, shift } = lastMoved.camera;
  for (const view of views) {
    Object.assign(view.camera, { turn, zoom, shift });
    view.draw();
  }
}

function readOut() {
  if (!pointed) return;
  const { side, other, vertex } = pointed, spot = `${side.role} vertex ${side.numbers[vertex]}`;
  const { name, values } = DATA.measures[element("colouring").value] ?? DATA.measures.confidence;
  element("status").textContent = side.absent[vertex]
    ? `${spot} has no counterpart on the ${other.role}`
    : `${spot} → ${other.role} vertex ${side.matches[vertex]}, ${name} ${written(values[source.view.marker.vertex])}`;
}

function morph() {
  const share = element("morph").valueAsNumber, reflect = element("reflect");
  const reflected = DATA.mirrored && (reflect.checked || share > 0);
  reflect.disabled = share > 0;
  element("reflected").hidden = !reflected;
  source.view.chirality = DATA.mirrored && !reflected ? -1 : 1;
  source.view.shape.vertices = source.rest.map((value, i) => (1 - share) * value + share * registered[i]);
  for (const view of views) {
    view.reach = 1 - share + share * DATA.reach;
    view.draw();
  }
}

function colour() {
  const measure = DATA.measures[element("colouring").value];
  element("legend").hidden = !measure;
  source.view.shape.colours = source.colours;
  if (measure) {
    const { name, unit, values, best, worst } = measure;
    element("measure").textContent = `${name}, ${unit}`;
    element("best").textContent = written(best);
    element("worst").textContent = written(worst) + (worst > best ? " or more" : "");
    source.view.shape.colours = source.colours.map((_, i) => {
      const share = Math.min((values[Math.floor(i / 3)] - best) / (worst - best), 1);
      return (1 - share) * BEST_COLOUR[i % 3] + share * WORST_COLOUR[i % 3];
    });
  }
  source.view.draw();
  readOut();
}

function reset() {
  for (const view of views) view.reset();
}

for (const [side, other] of [[source, target], [target, source]]) {
  listen(side.view.canvas, {
    move(move) {
      lastMoved = side.view;
      for (const view of element("together").checked ? views : [side.view]) view.move(move, side.view);
    },
    point: (pixel) => point(side, other, pixel),
    pin: (pixel) => point(side, other, pixel, true),
    release: () => setPinned(false),
    reset,
  });
}
element("ramp").style.background = `linear-gradient(90deg, rgb(${BEST_COLOUR}), rgb(${WORST_COLOUR}))`;
element("pins").hidden = views.every((view) => !view.landmarks.length);
element("absent").hidden = !sides.some(({ absent }) => absent.includes(1));
element("reflect").parentElement.hidden = !DATA.mirrored;
element("together").onchange = ({ target: box }) => box.checked && bringTogether();
element("reset").onclick = reset;
element("morph").oninput = element("reflect").onchange = morph;
element("colouring").onchange = colour;
morph();
