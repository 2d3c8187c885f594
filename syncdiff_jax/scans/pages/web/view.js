// A canvas with one shape, and pins that stay on it: its landmarks and a marker.

// A pin this far behind the surface, in the shape's radii, is drawn as hidden by it.
const BEHIND = 0.04;
const SETTLING_MS = 150;

class View {
  constructor(canvas) {
    Object.assign(this, { canvas, camera: new Camera(), reach: 1, chirality: 1, landmarks: [] });
    this.marker = { node: this.addNode("marker"), vertex: null };
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  addNode(className) {
    const node = Object.assign(document.createElement("div"), { className, hidden: true });
    return this.canvas.parentElement.appendChild(node);
  }

  // A pin rides on its nearest vertex, so that it follows a morph.
  riding(point, vertices) {
    const vertex = nearest(vertices, point);
    return { vertex, offset: row(vertices, vertex).map((value, axis) => point[axis] - value) };
  }

  show(shape, { points = [], labels = [] } = {}) {
    this.shape = shape;
    for (const { node } of this.landmarks) node.remove();
    this.landmarks = points.map((point, index) => {
      const node = this.addNode("landmark");
      node.appendChild(document.createElement("span")).textContent = labels[index];
      return { node, ...this.riding(point, shape.vertices) };
    });
  }

  // Without a point, the marker goes. `vertices` are the shape's in the state that the point belongs to.
  mark(point, vertices = this.shape.vertices) {
    Object.assign(this.marker, point ? this.riding(point, vertices) : { vertex: null });
    this.put([this.marker], true);
  }

  // The move is as seen on the screen of `held`, which may be the mirror image of the camera's.
  move({ turn = [0, 0], shift = [0, 0], zoom }, held = this) {
    this.camera.move({ turn: [held.chirality * turn[0], turn[1]], shift: [held.chirality * shift[0], shift[1]], zoom });
    this.draw();
  }

  reset() {
    this.camera.reset();
    this.draw();
  }

  draw() {
    if (!this.shape) return;
    this.toPixels = this.camera.toPixels(this.canvas, this.reach, this.chirality);
    this.projected = null;
    Renderer.paint(this.canvas, [this.shape], this.toPixels);
    const pins = [this.marker, ...this.landmarks];
    this.put(pins, false);
    // Finding which are behind the surface is too slow for every frame.
    clearTimeout(this.settling);
    this.settling = setTimeout(() => this.put(pins, true), SETTLING_MS);
  }

  get screen() {
    return (this.projected ??= project(this.shape.vertices, this.toPixels));
  }

  pick([x, y]) {
    return pick(this.screen, this.shape.faces, Math.max(this.shape.pointRadius * pixelsPerUnit(this.toPixels), 3), x, y);
  }

  // The vertex in sight that is closest to the middle of the picture.
  middle() {
    const centre = [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2], beside = nearest(this.screen, centre);
    const hits = [centre, row(this.screen, beside)].map((pixel) => this.pick(pixel).vertex);
    return hits.find((vertex) => vertex >= 0) ?? beside;
  }

  put(pins, testDepth) {
    for (const { node, vertex, offset } of pins) {
      node.hidden = vertex === null;
      if (node.hidden) continue;
      const [x, y, depth] = project(row(this.shape.vertices, vertex).map((value, axis) => value + offset[axis]), this.toPixels);
      Object.assign(node.style, { left: x + "px", top: y + "px" });
      if (testDepth) node.classList.toggle("behind", this.pick([x, y]).front > depth + BEHIND * pixelsPerUnit(this.toPixels));
    }
  }
}
