// The small pictures. Only those in sight are drawn, one at a time, so that a page of any length answers at once.

const LANDMARK_COLOUR = [31, 36, 48], LANDMARK_RADIUS = 0.035;

class Thumbnails {
  // `specimen` gives an index's { shape, reach, points }. All are turned as `view` is, and none is zoomed.
  constructor(canvases, view, specimen) {
    Object.assign(this, { canvases, view, specimen, inSight: new Set(), drawn: new Set() });
    const observer = new IntersectionObserver((entries) => {
      for (const { target, isIntersecting } of entries) this.inSight[isIntersecting ? "add" : "delete"](target);
      this.wake(0);
    });
    for (const canvas of canvases) observer.observe(canvas);
    addEventListener("resize", () => this.redraw());
  }

  // They wait until the large picture has come to rest.
  redraw() {
    this.drawn.clear();
    this.wake(SETTLING_MS);
  }

  wake(delay) {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.drawNext(), delay);
  }

  drawNext() {
    const canvas = [...this.inSight].find((each) => !this.drawn.has(each));
    if (!canvas) return;
    const { shape, reach, points } = this.specimen(this.canvases.indexOf(canvas));
    const balls = {
      vertices: new Float32Array(points.flat()),
      faces: [],
      colours: new Uint8Array(points.flatMap(() => LANDMARK_COLOUR)),
      absent: new Uint8Array(points.length),
      pointRadius: LANDMARK_RADIUS,
    };
    const camera = Object.assign(new Camera(), { turn: this.view.camera.turn });
    Renderer.paint(canvas, points.length ? [shape, balls] : [shape], camera.toPixels(canvas, reach));
    this.drawn.add(canvas);
    this.wake(0);
  }
}
