"use strict";

const VERTEX_SHADER = `#version 300 es
in vec3 position; in vec3 colour;
uniform mat3 turn; uniform vec2 scale, shift; uniform float pointSize;
out vec3 place, paint;
void main() {
  place = turn * position;
  paint = colour;
  gl_Position = vec4((place.xy + shift) * scale, -place.z / 4.0, 1.0);
  gl_PointSize = pointSize;
}`;

// Normals come from screen derivatives, so that the shading does not depend on the winding.
const FRAGMENT_SHADER = `#version 300 es
precision highp float;
in vec3 place, paint; uniform bool points; out vec4 pixel;
void main() {
  vec3 normal = normalize(cross(dFdx(place), dFdy(place)));
  if (points) {
    vec2 offset = (2.0 * gl_PointCoord - 1.0) * vec2(1.0, -1.0);
    if (length(offset) > 1.0) discard;
    normal = vec3(offset, sqrt(1.0 - dot(offset, offset)));
  }
  float light = 0.4 + 0.48 * max(dot(normal, vec3(-0.36, 0.48, 0.8)), 0.0) + 0.2 * abs(normal.z);
  pixel = vec4(paint * light, 1.0);
}`;

const REFLECTING = 0.2, BEST_COLOUR = [205, 220, 235], WORST_COLOUR = [220, 40, 40];

const element = (id) => document.getElementById(id);

function decode(text, Type) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Type(bytes.buffer);
}

class View {
  constructor(name, side) {
    this.name = name;
    this.canvas = element(name);
    this.marker = this.canvas.nextElementSibling;
    this.rest = decode(side.vertices, Float32Array);
    this.vertices = this.rest.slice();
    this.faces = decode(side.faces, Uint32Array);
    this.colours = decode(side.colours, Uint8Array);
    this.matches = decode(side.matches, Uint32Array);
    this.numbers = decode(side.numbers, Uint32Array);
    this.landings = decode(side.landings, Float32Array);
    this.pointRadius = side.pointRadius;
    this.buffers = {};
    // A landmark rides on its nearest vertex while the mesh is morphed.
    this.landmarks = [...this.canvas.parentElement.querySelectorAll(".landmark")].map((pin, index) => {
      const vertex = this.nearest(side.landmarks[index]);
      return { pin, vertex, offset: side.landmarks[index].map((value, axis) => value - this.rest[3 * vertex + axis]) };
    });

    const gl = (this.gl = this.canvas.getContext("webgl2", { preserveDrawingBuffer: true }));
    if (!gl) throw new Error("This page needs WebGL 2. The PLY files beside it open in any mesh viewer.");
    this.program = gl.createProgram();
    for (const [kind, code] of [[gl.VERTEX_SHADER, VERTEX_SHADER], [gl.FRAGMENT_SHADER, FRAGMENT_SHADER]]) {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, code);
      gl.compileShader(shader);
      gl.attachShader(this.program, shader);
    }
    gl.linkProgram(this.program);
    gl.useProgram(this.program);
    gl.enable(gl.DEPTH_TEST);
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, gl.createBuffer());
    gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, this.faces, gl.STATIC_DRAW);
    this.upload("position", this.vertices);
    this.upload("colour", this.colours);
    this.reset();
  }

  upload(attribute, values) {
    const gl = this.gl, location = gl.getAttribLocation(this.program, attribute), bytes = values instanceof Uint8Array;
    gl.bindBuffer(gl.ARRAY_BUFFER, (this.buffers[attribute] ??= gl.createBuffer()));
    gl.bufferData(gl.ARRAY_BUFFER, values, gl.STATIC_DRAW);
    gl.enableVertexAttribArray(location);
    gl.vertexAttribPointer(location, 3, bytes ? gl.UNSIGNED_BYTE : gl.FLOAT, bytes, 0, 0);
  }

  nearest([x, y, z]) {
    let vertex = 0, least = Infinity;
    for (let v = this.rest, i = 0; i < v.length; i += 3) {
      const squared = (v[i] - x) ** 2 + (v[i + 1] - y) ** 2 + (v[i + 2] - z) ** 2;
      if (squared < least) [vertex, least] = [i / 3, squared];
    }
    return vertex;
  }

  // A mirrored mesh is reflected first: blended straight away, it would be flat for much of the way.
  morph(end, share, mirrored) {
    const start = mirrored ? REFLECTING : 0, flip = mirrored ? Math.cos(Math.PI * Math.min(share / start, 1)) : 1;
    const blend = Math.max(share - start, 0) / (1 - start);
    this.rest.forEach((value, i) => (this.vertices[i] = (1 - blend) * value * (i % 3 ? 1 : flip) + blend * end[i]));
    this.upload("position", this.vertices);
    this.draw();
  }

  reset() {
    Object.assign(this, { turn: new DOMMatrix(), zoom: 0.95, shift: [0, 0] });
    this.draw();
  }

  get pixelsPerUnit() {
    return (this.zoom * Math.min(this.canvas.clientWidth, this.canvas.clientHeight)) / 2;
  }

  draw() {
    const { gl, canvas, turn: m, pixelsPerUnit: unit } = this, uniform = (name) => gl.getUniformLocation(this.program, name);
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) => Math.round(size * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    gl.viewport(0, 0, width, height);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    gl.uniformMatrix3fv(uniform("turn"), false, [m.m11, m.m12, m.m13, m.m21, m.m22, m.m23, m.m31, m.m32, m.m33]);
    gl.uniform2f(uniform("scale"), (2 * unit) / canvas.clientWidth, (2 * unit) / canvas.clientHeight);
    gl.uniform2fv(uniform("shift"), this.shift);
    gl.uniform1f(uniform("pointSize"), 2 * this.pointRadius * unit * devicePixelRatio);
    gl.uniform1i(uniform("points"), this.faces.length === 0);
    if (this.faces.length) gl.drawElements(gl.TRIANGLES, this.faces.length, gl.UNSIGNED_INT, 0);
    else gl.drawArrays(gl.POINTS, 0, this.matches.length);
    this.projected = null;
    this.marker.hidden = true;
    this.pinLandmarks();
    // Finding which are behind the surface is too slow for every frame.
    clearTimeout(this.settling);
    this.settling = setTimeout(() => this.pinLandmarks(true), 150);
  }

  pinLandmarks(settled = false) {
    for (const { pin, vertex, offset } of this.landmarks) {
      pin.hidden = !element("landmarks").checked;
      if (!pin.hidden) this.put(pin, offset.map((value, axis) => value + this.vertices[3 * vertex + axis]), settled);
    }
  }

  // Computed only when somebody points.
  get screen() {
    return (this.projected ??= this.project(this.vertices));
  }

  // Each point's column, row and depth, in pixels.
  project(v) {
    const { turn: m, pixelsPerUnit: unit } = this, out = new Float32Array(v.length);
    const left = this.canvas.clientWidth / 2 + unit * this.shift[0], top = this.canvas.clientHeight / 2 - unit * this.shift[1];
    for (let i = 0; i < v.length; i += 3) {
      out[i] = left + unit * (m.m11 * v[i] + m.m21 * v[i + 1] + m.m31 * v[i + 2]);
      out[i + 1] = top - unit * (m.m12 * v[i] + m.m22 * v[i + 1] + m.m32 * v[i + 2]);
      out[i + 2] = unit * (m.m13 * v[i] + m.m23 * v[i + 1] + m.m33 * v[i + 2]);
    }
    return out;
  }

  // The closest vertex of the frontmost surface under a pixel; -1 on the background.
  pick(x, y) {
    const { screen: s, faces } = this;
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
    const reach = Math.max(this.pointRadius * this.pixelsPerUnit, 3);
    for (let i = 0; !faces.length && i < s.length; i += 3) {
      if (Math.hypot(s[i] - x, s[i + 1] - y) < reach && s[i + 2] > front) [vertex, front] = [i / 3, s[i + 2]];
    }
    return { vertex, front };
  }

  put(pin, point, testDepth) {
    const [x, y, depth] = this.project(point);
    Object.assign(pin.style, { left: x + "px", top: y + "px" });
    if (testDepth) pin.classList.toggle("behind", this.pick(x, y).front > depth + 0.04 * this.pixelsPerUnit);
  }

  mark(point) {
    this.put(this.marker, point, true);
    this.marker.hidden = false;
  }
}

function start() {
  const data = JSON.parse(element("data").textContent), registered = decode(data.registered, Float32Array);
  for (const measure of Object.values(data.measures)) measure.values = decode(measure.values, Float32Array);
  const views = [new View("source", data.sides[0]), new View("target", data.sides[1])];

  function change(view, action) {
    for (const each of element("together").checked ? views : [view]) {
      action(each);
      each.draw();
    }
  }

  function point(view, other, event) {
    const { vertex } = view.pick(event.offsetX, event.offsetY);
    if (vertex < 0) return;
    const row = (points, index) => points.subarray(3 * index, 3 * index + 3), landing = row(view.landings, vertex);
    view.mark(row(view.vertices, vertex));
    other.mark(other === views[0] && element("morph").value > 0 ? row(other.vertices, other.nearest(landing)) : landing);
    const name = element("colouring").value in data.measures ? element("colouring").value : "confidence";
    const measured = view === views[0] ? `, ${name} ${data.measures[name].values[vertex].toPrecision(2)}` : "";
    element("status").textContent =
      `${view.name} vertex ${view.numbers[vertex]} → ${other.name} vertex ${view.matches[vertex]}${measured}`;
  }

  function paint(measure) {
    element("legend").hidden = !measure;
    if (!measure) return views[0].colours;
    const { values, best, worst } = measure;
    [element("best").textContent, element("worst").textContent] = [best, worst];
    return views[0].colours.map((_, i) => {
      const share = Math.min((values[Math.floor(i / 3)] - best) / (worst - best), 1);
      return (1 - share) * BEST_COLOUR[i % 3] + share * WORST_COLOUR[i % 3];
    });
  }

  views.forEach((view, index) => {
    let last = null;
    view.canvas.onpointerdown = (event) => {
      view.canvas.setPointerCapture(event.pointerId);
      last = event;
      point(view, views[1 - index], event);
    };
    view.canvas.onpointerup = view.canvas.onpointercancel = () => (last = null);
    view.canvas.onpointermove = (event) => {
      if (!last) return point(view, views[1 - index], event);
      const dx = event.clientX - last.clientX, dy = event.clientY - last.clientY;
      last = event;
      change(view, (each) => {
        if (event.shiftKey) each.shift = [each.shift[0] + dx / each.pixelsPerUnit, each.shift[1] - dy / each.pixelsPerUnit];
        else each.turn = new DOMMatrix().rotateAxisAngle(dy, dx, 0, Math.hypot(dx, dy) / 2).multiply(each.turn);
      });
    };
    view.canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      change(view, (each) => (each.zoom = Math.min(60, Math.max(0.2, each.zoom * Math.exp(-event.deltaY / 600)))));
    }, { passive: false });
    new ResizeObserver(() => view.draw()).observe(view.canvas);
  });

  element("reset").onclick = () => views.forEach((view) => view.reset());
  element("morph").oninput = (event) => views[0].morph(registered, event.target.valueAsNumber, data.mirrored);
  element("landmarks").parentElement.hidden = views.every((view) => !view.landmarks.length);
  element("landmarks").onchange = () => views.forEach((view) => view.pinLandmarks(true));
  element("colouring").onchange = (event) => {
    views[0].upload("colour", paint(data.measures[event.target.value]));
    views[0].draw();
  };
}

try {
  start();
} catch (error) {
  element("status").textContent = error.message;
}
