// What Python wrote into the page, and how numbers are written back out. Users' text is only ever set as text.

const element = (id) => document.getElementById(id);
const [DATA, ...ITEMS] = [...document.querySelectorAll("script.data")].map((script) => JSON.parse(script.textContent));

function decode(text, Type) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Type(bytes.buffer);
}

const row = (points, index) => points.subarray(3 * index, 3 * index + 3);

// Without an exponent, however large or small.
const written = (number) => number.toLocaleString("en", { maximumSignificantDigits: 2 });
