// Mouse, fingers and keys on a canvas, as the moves that `Camera.move` takes.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOMS = { "+": 1.25, "=": 1.25, "-": 0.8 };
const DEGREES_PER_PIXEL = 0.5, DEGREES_PER_KEY = 15, SHIFT_PER_KEY = 0.1, WHEEL_PER_ZOOM = 600;
// A pointer that moves fewer pixels than this has clicked.
const CLICK_SLACK = 3;

// `point` and `pin` get a pixel, or nothing from the keyboard. A click or a tap pins, and Escape releases.
function listen(canvas, { move, reset, point = () => {}, pin = () => {}, release = () => {} }) {
  const held = new Map(), times = (pair, factor) => pair.map((value) => value * factor);
  let dragged = 0;

  function grip() {
    const [a, b = a] = held.values();
    return { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2, span: Math.hypot(a.x - b.x, a.y - b.y) || 1 };
  }

  canvas.onpointerdown = (event) => {
    if (event.button > 1) return;
    canvas.setPointerCapture(event.pointerId);
    held.set(event.pointerId, event);
    dragged = held.size === 1 ? 0 : Infinity;
  };
  canvas.onpointerup = (event) => held.delete(event.pointerId) && dragged < CLICK_SLACK && pin([event.offsetX, event.offsetY]);
  canvas.onpointercancel = (event) => held.delete(event.pointerId);
  canvas.onpointermove = (event) => {
    if (!held.has(event.pointerId)) return point([event.offsetX, event.offsetY]);
    const before = grip();
    held.set(event.pointerId, event);
    const after = grip(), drag = [after.x - before.x, after.y - before.y];
    dragged += Math.hypot(...drag);
    if (held.size === 1 && !event.shiftKey) return move({ turn: times(drag, DEGREES_PER_PIXEL) });
    move({ shift: times(drag, 2 / Math.min(canvas.clientWidth, canvas.clientHeight)), zoom: after.span / before.span });
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    // A pinch on a touchpad comes as a slow wheel with Control held.
    move({ zoom: Math.exp((-event.deltaY * (event.ctrlKey ? 6 : 1)) / WHEEL_PER_ZOOM) });
  };
  canvas.onkeydown = (event) => {
    const { key } = event, arrow = ARROWS[key];
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (arrow) move(event.shiftKey ? { shift: times(arrow, SHIFT_PER_KEY) } : { turn: times(arrow, DEGREES_PER_KEY) });
    else if (key in ZOOMS) move({ zoom: ZOOMS[key] });
    else if (key === "0") reset();
    else if (key === "Enter") pin();
    else if (key === "Escape") release();
    else return;
    event.preventDefault();
  };
}
