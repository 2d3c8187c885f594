// The specimens' scores on two modes. Both axes have one scale, so that distances compare.

const PLOT_REACH = [150, 110], PLOT_MARGIN = 10, LONGEST_TAG = 18;

class Plot {
  // A dot is { name, scores, className }. `choose` and `point` get its index, or `point` null.
  constructor(svg, dots, { choose, point }) {
    Object.assign(this, { svg, axes: [0, 1], tags: {} });
    const [right, top] = PLOT_REACH;
    this.add("line", { x1: -right, x2: right });
    this.add("line", { y1: -top, y2: top });
    this.ticks = this.add("g", { id: "ticks" });
    this.dots = dots.flatMap(({ name, scores, className }, index) => {
      if (!scores) return [];
      const node = this.add("circle", { r: dots.length > 50 ? 3 : 5, class: className, "aria-label": name });
      Object.assign(node, { onclick: () => choose(index), onpointerenter: () => point(index), onpointerleave: () => point(null) });
      return [{ node, scores }];
    });
    // The first are the worst, and must not be covered.
    for (const { node } of this.dots.toReversed()) svg.append(node);
    this.draw();
  }

  add(kind, attributes, parent = this.svg) {
    const node = parent.appendChild(document.createElementNS(this.svg.namespaceURI, kind));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    return node;
  }

  // Rings and names a place. Each `id` has one tag, which goes if there are no scores.
  tag(id, { name, scores } = {}) {
    this.tags[id] = { name, scores };
    element(id)?.remove();
    if (!scores) return;
    // A slider can go beyond the specimens, and its tag then waits at the edge.
    const [x, y] = this.place(scores).map((value, axis) => Math.max(-PLOT_REACH[axis], Math.min(value, PLOT_REACH[axis])));
    const group = this.add("g", { id, class: "tag", transform: `translate(${x} ${y})` }), side = x > 0 ? -1 : 1;
    this.add("path", { d: "M-8 0a8 8 0 0 0 16 0a8 8 0 0 0-16 0" }, group);
    const label = this.add("text", { x: 12 * side, y: 4, "text-anchor": side > 0 ? "start" : "end" }, group);
    const half = LONGEST_TAG / 2;
    label.textContent = name.length > LONGEST_TAG ? `${name.slice(0, half - 1)}…${name.slice(-half)}` : name;
  }

  place(scores) {
    return this.axes.map((mode, axis) => (scores[mode] ?? 0) * this.scale * (axis ? -1 : 1));
  }

  // A round number on either side of each axis.
  drawTicks() {
    const most = (PLOT_REACH[1] - PLOT_MARGIN) / this.scale, power = 10 ** Math.floor(Math.log10(most));
    const step = power * [5, 2, 1].find((factor) => factor * power <= most * 1.001);
    this.ticks.replaceChildren();
    for (const value of [-step, step]) {
      const at = value * this.scale;
      this.add("line", { x1: at, x2: at, y1: -3, y2: 3 }, this.ticks);
      this.add("line", { x1: -3, x2: 3, y1: -at, y2: -at }, this.ticks);
      for (const place of [{ x: at, y: 15, "text-anchor": "middle" }, { x: -6, y: 4 - at, "text-anchor": "end" }]) {
        this.add("text", place, this.ticks).textContent = written(value);
      }
    }
  }

  draw() {
    const needs = this.dots.flatMap(({ scores }) =>
      this.axes.map((mode, axis) => Math.abs(scores[mode] ?? 0) / (PLOT_REACH[axis] - PLOT_MARGIN)));
    this.scale = 1 / (needs.reduce((a, b) => Math.max(a, b), 0) || 1);
    for (const { node, scores } of this.dots) [node.cx.baseVal.value, node.cy.baseVal.value] = this.place(scores);
    this.drawTicks();
    for (const [id, tag] of Object.entries(this.tags)) this.tag(id, tag);
  }
}
