// The page of a collection: one choice, shown by the large picture, the cards, the plot and the sliders.

const MOST_DEVIATIONS = 3;

const specimens = ITEMS, { modes } = DATA, cards = [...document.querySelectorAll(".card")];
const view = new View(element("large"));
let chosen = null;

function unpacked({ steps, step }) {
  return new Float32Array(decode(steps, Int16Array)).map((value) => value * step);
}

// What has no faces and colours of its own has the template's.
function shapeOf({ vertices, absent, faces = DATA.template.faces, colours = DATA.template.colours }) {
  const points = unpacked(vertices);
  return {
    vertices: points,
    faces: new Uint32Array(decode(faces, Uint16Array)),
    colours: decode(colours, Uint8Array),
    absent: absent ? decode(absent, Uint8Array) : new Uint8Array(points.length / 3),
    pointRadius: DATA.pointRadius,
  };
}

const surfaceOf = (specimen) => shapeOf(specimen[element("surface").value] ?? specimen.registered);

// `index` is null for a shape of the model.
function show(index, { name, scores, landmarks, reach = DATA.reach }, shape, about) {
  cards[chosen]?.removeAttribute("aria-current");
  cards[index]?.setAttribute("aria-current", true);
  chosen = index;
  element("shown").textContent = name;
  element("about").replaceChildren(...about);
  plot.tag("chosen", { name, scores });
  view.reach = Math.max(DATA.reach, reach);
  view.show(shape, landmarks);
  view.draw();
}

function choose(index) {
  const about = [...cards[index].querySelectorAll("span")].map((line) => Object.assign(line.cloneNode(true), { hidden: false }));
  show(index, specimens[index], surfaceOf(specimens[index]), about);
}

function find(index) {
  choose(index);
  // In a narrow window the plot scrolls with the cards, and must not be taken from under the finger.
  if (getComputedStyle(element("specimens")).overflowY === "auto") cards[index].scrollIntoView({ block: "nearest" });
}

function point(index) {
  document.querySelector(".card.pointed")?.classList.remove("pointed");
  cards[index]?.classList.add("pointed");
  plot.tag("pointed", specimens[index]);
}

function showModel() {
  const deviations = sliders.map((slider) => slider.valueAsNumber), shape = shapeOf(DATA.mean);
  deviations.forEach((deviation, index) => {
    sliders[index].nextElementSibling.textContent = deviation.toFixed(1);
    if (deviation) unpacked(modes[index].offsets).forEach((value, i) => (shape.vertices[i] += deviation * value));
  });
  const moved = deviations.flatMap((deviation, index) => (deviation ? [`PC ${index + 1} at ${deviation.toFixed(1)}`] : []));
  const scores = deviations.map((deviation, index) => deviation * modes[index].deviation);
  const about = moved.length ? [`${moved.join(", ")} standard deviations from the mean`] : [];
  show(null, { name: moved.length ? "Model" : "Mean shape", scores }, shape, about);
}

function addMode({ name }, index) {
  const made = (kind, properties) => Object.assign(document.createElement(kind), properties);
  const slider = made("input", { type: "range", min: -MOST_DEVIATIONS, max: MOST_DEVIATIONS, step: 0.1, value: 0, oninput: showModel });
  element("sliders").appendChild(made("label")).append(made("span", { textContent: name }), slider, made("output", { textContent: "0.0", ariaHidden: true }));
  for (const axis of axes) axis.add(new Option(name, index));
  return slider;
}

const axes = [element("across"), element("up")], sliders = modes.map(addMode);
const plot = new Plot(element("plot"), specimens.map((each, index) => ({ ...each, className: cards[index].dataset.kind })), { choose: find, point });
const thumbnails = new Thumbnails(cards.map((card) => card.querySelector("canvas")), view, (index) => ({
  shape: surfaceOf(specimens[index]),
  reach: Math.max(DATA.reach, specimens[index].reach),
  points: element("landmarks").checked ? specimens[index].landmarks.points : [],
}));

function reset() {
  view.reset();
  thumbnails.redraw();
}

listen(view.canvas, { move: (move) => (view.move(move), thumbnails.redraw()), reset });
cards.forEach((card, index) => {
  card.onclick = () => choose(index);
  card.onpointerenter = card.onfocus = () => point(index);
  card.onpointerleave = card.onblur = () => point(null);
});
axes.forEach((axis, index) => {
  axis.value = index;
  axis.parentElement.hidden = index >= modes.length;
  axis.onchange = () => ((plot.axes[index] = Number(axis.value)), plot.draw());
});
element("previous").onclick = () => find(((chosen ?? 0) + cards.length - 1) % cards.length);
element("next").onclick = () => find(((chosen ?? -1) + 1) % cards.length);
element("previous").disabled = element("next").disabled = !cards.length;
element("mean").onclick = () => (sliders.forEach((slider) => (slider.value = 0)), showModel());
element("reset").onclick = reset;
element("landmarks").onchange = () => thumbnails.redraw();
element("surface").onchange = () => {
  if (chosen !== null) choose(chosen);
  thumbnails.redraw();
};
element("surface").hidden = specimens.every(({ scan }) => !scan);
element("pins").hidden = specimens.every(({ landmarks }) => !landmarks.points.length);
element("model").hidden = !modes.length;
if (cards.length) choose(0);
