// Mouse, fingers and keys on a canvas, as the moves that `Camera.move` takes.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOMS = { "+": 1.25, "=": 1.25, "-": 0.8 };
const DEGREES_PER_PIXEL = 0.5, DEGREES_PER_KEY = 15, SHIFT_PER_KEY = 0.1, WHEEL_PER_ZOOM = 600;

// `point` gets a pixel, or nothing from the keyboard.
function listen(canvas, { move, reset, point = () => {} }) {
  const held = new Map(), times = (pair, factor) => pair.map((value) => value * factor);

  function grip() {
    const [a, b = a] = held.values();
    return { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2, span: Math.hypot(a.x - b.x, a.y - b.y) || 1 };
  }

  canvas.onpointerdown = (event) => {
    if (event.button > 1) return;
    canvas.setPointerCapture(event.pointerId);
    held.set(event.pointerId, event);
    if (held.size === 1) point([event.offsetX, event.offsetY]);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => held.delete(event.pointerId);
  canvas.onpointermove = (event) => {
    if (!held.has(event.pointerId)) return point([event.offsetX, event.offsetY]);
    const before = grip();
    held.set(event.pointerId, event);
    const after = grip(), drag = [after.x - before.x, after.y - before.y];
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
    else if (key === "Enter") point();
    else return;
    event.preventDefault();
  };
}
