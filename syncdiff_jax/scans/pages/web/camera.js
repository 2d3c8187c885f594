// From a shape's points to pixels, and back.

class Camera {
  constructor() {
    this.reset();
  }

  reset() {
    Object.assign(this, { turn: new DOMMatrix(), zoom: 0.95, shift: [0, 0] });
  }

  // `turn` is in degrees and `shift` in half pictures, both to the right and down.
  move({ turn: [right, down] = [0, 0], shift = [0, 0], zoom = 1 }) {
    this.turn = new DOMMatrix().rotateAxisAngle(down, right, 0, Math.hypot(right, down)).multiply(this.turn);
    this.zoom = Math.min(60, Math.max(0.2, this.zoom * zoom));
    this.shift = this.shift.map((value, axis) => value + shift[axis] / this.zoom);
  }

  // A ball of radius `reach` just fits the canvas. A `chirality` of −1 gives the picture's mirror image.
  toPixels({ clientWidth: width, clientHeight: height }, reach = 1, chirality = 1) {
    const half = (this.zoom * Math.min(width, height)) / 2;
    return new DOMMatrix().translate(width / 2, height / 2).scale(chirality * half, half, half)
      .translate(...this.shift).scale(1 / reach, -1 / reach, 1 / reach).multiply(this.turn);
  }
}

const pixelsPerUnit = (toPixels) => Math.hypot(toPixels.m11, toPixels.m12, toPixels.m13);

// Each point's column, row and depth.
function project(v, m) {
  const out = new Float32Array(v.length), { m11, m12, m13, m21, m22, m23, m31, m32, m33, m41, m42, m43 } = m;
  for (let i = 0; i < v.length; i += 3) {
    out[i] = m11 * v[i] + m21 * v[i + 1] + m31 * v[i + 2] + m41;
    out[i + 1] = m12 * v[i] + m22 * v[i + 1] + m32 * v[i + 2] + m42;
    out[i + 2] = m13 * v[i] + m23 * v[i + 1] + m33 * v[i + 2] + m43;
  }
  return out;
}

// Among projected points `s`, the closest vertex of the frontmost surface under a pixel; −1 on the background.
function pick(s, faces, ballRadius, x, y) {
  let vertex = -1, front = -Infinity;
  for (let f = 0; f < faces.length; f += 3) {
    const a = 3 * faces[f], b = 3 * faces[f + 1], c = 3 * faces[f + 2];
    const u = (s[b] - x) * (s[c + 1] - y) - (s[c] - x) * (s[b + 1] - y);
    const v = (s[c] - x) * (s[a + 1] - y) - (s[a] - x) * (s[c + 1] - y);
    const w = (s[a] - x) * (s[b + 1] - y) - (s[b] - x) * (s[a + 1] - y);
    if (Math.min(u, v, w) < 0 && Math.max(u, v, w) > 0) continue;
    const depth = (u * s[a + 2] + v * s[b + 2] + w * s[c + 2]) / (u + v + w), weights = [u, v, w].map(Math.abs);
    if (depth > front) [vertex, front] = [faces[f + weights.indexOf(Math.max(...weights))], depth];
  }
  for (let i = 0; !faces.length && i < s.length; i += 3) {
    if (Math.hypot(s[i] - x, s[i + 1] - y) < ballRadius && s[i + 2] > front) [vertex, front] = [i / 3, s[i + 2]];
  }
  return { vertex, front };
}

// A point of two coordinates ignores depth.
function nearest(v, [x, y, z]) {
  let vertex = 0, least = Infinity;
  for (let i = 0; i < v.length; i += 3) {
    const squared = (v[i] - x) ** 2 + (v[i + 1] - y) ** 2 + (z === undefined ? 0 : (v[i + 2] - z) ** 2);
    if (squared < least) [vertex, least] = [i / 3, squared];
  }
  return vertex;
}
