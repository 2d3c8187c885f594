// Draws shapes with WebGL. A browser allows a page only a few contexts, so all pictures are copied out of one.
//
// A shape is { vertices, faces, colours, absent, pointRadius }. Without faces, its points are drawn as balls.

const VERTEX_SHADER = `#version 300 es
in vec3 vertices, colours; in float absent;
uniform mat4 toPixels; uniform vec3 room; uniform float pointSize, lift;
out vec3 place, paint; out float lacking;
void main() {
  place = (toPixels * vec4(vertices, 1.0)).xyz * vec3(1.0, -1.0, 1.0);
  paint = colours / 255.0;
  lacking = absent;
  gl_Position = vec4(2.0 * place.xy / room.xy + vec2(-1.0, 1.0), -(place.z + lift) / room.z, 1.0);
  gl_PointSize = pointSize;
}`;

// Normals come from screen derivatives, so that the shading does not depend on the winding.
// What is absent is striped as well as grey, since a colour scale may pass through grey.
const FRAGMENT_SHADER = `#version 300 es
precision highp float;
in vec3 place, paint; in float lacking; uniform bool points; out vec4 pixel;
void main() {
  vec3 normal = normalize(cross(dFdx(place), dFdy(place)));
  if (points) {
    vec2 offset = (2.0 * gl_PointCoord - 1.0) * vec2(1.0, -1.0);
    if (length(offset) > 1.0) discard;
    normal = vec3(offset, sqrt(1.0 - dot(offset, offset)));
  }
  float light = 0.4 + 0.48 * max(dot(normal, vec3(-0.36, 0.48, 0.8)), 0.0) + 0.2 * abs(normal.z);
  vec3 grey = vec3(fract((place.x + place.y) / 8.0) < 0.3 ? 0.6 : 0.74);
  pixel = vec4((lacking > 0.5 ? grey : paint) * light, 1.0);
}`;

// How far from the origin a point may lie, in depth, and still be drawn.
const DEPTH = 16;

class Renderer {
  static shared = null;

  // Replaces the canvas's picture. `toPixels` gives a point's column, row and depth in CSS pixels.
  static paint(canvas, shapes, toPixels) {
    if (!Renderer.shared || Renderer.shared.gl?.isContextLost()) Renderer.shared = new Renderer();
    const { gl } = Renderer.shared, room = [canvas.clientWidth, canvas.clientHeight];
    const [width, height] = room.map((size) => Math.round(size * devicePixelRatio));
    element("no-webgl").hidden = Boolean(gl);
    if (!gl || !width || !height) return;
    for (const each of [canvas, gl.canvas]) {
      if (each.width !== width || each.height !== height) Object.assign(each, { width, height });
    }
    gl.viewport(0, 0, width, height);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    for (const shape of shapes) Renderer.shared.draw(shape, toPixels, room);
    const picture = canvas.getContext("2d");
    picture.clearRect(0, 0, width, height);
    picture.drawImage(gl.canvas, 0, 0);
  }

  constructor() {
    const gl = (this.gl = document.createElement("canvas").getContext("webgl2"));
    if (!gl) return;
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
    this.attributes = [["vertices", 3, gl.FLOAT], ["colours", 3, gl.UNSIGNED_BYTE], ["absent", 1, gl.UNSIGNED_BYTE]].map(
      ([name, size, type]) => {
        const buffer = gl.createBuffer(), location = gl.getAttribLocation(this.program, name);
        gl.bindBuffer(gl.ARRAY_BUFFER, buffer);
        gl.enableVertexAttribArray(location);
        gl.vertexAttribPointer(location, size, type, false, 0, 0);
        return { name, buffer };
      });
  }

  draw(shape, toPixels, room) {
    const { gl } = this, uniform = (name) => gl.getUniformLocation(this.program, name);
    const points = !shape.faces.length, unit = pixelsPerUnit(toPixels);
    for (const { name, buffer } of this.attributes) {
      gl.bindBuffer(gl.ARRAY_BUFFER, buffer);
      gl.bufferData(gl.ARRAY_BUFFER, shape[name], gl.STREAM_DRAW);
    }
    gl.uniformMatrix4fv(uniform("toPixels"), false, toPixels.toFloat32Array());
    gl.uniform3f(uniform("room"), ...room, DEPTH * unit);
    gl.uniform1f(uniform("pointSize"), 2 * shape.pointRadius * unit * devicePixelRatio);
    // A ball is drawn flat, at the depth of its front, so that a surface through its centre does not cut it.
    gl.uniform1f(uniform("lift"), shape.pointRadius * unit);
    gl.uniform1i(uniform("points"), points);
    if (points) return gl.drawArrays(gl.POINTS, 0, shape.absent.length);
    gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, shape.faces, gl.STREAM_DRAW);
    gl.drawElements(gl.TRIANGLES, shape.faces.length, gl.UNSIGNED_INT, 0);
  }
}
