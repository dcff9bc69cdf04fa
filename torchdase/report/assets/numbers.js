"use strict";
// What the other scripts share. Users' text reaches the page only as text nodes.

function doubles(base64) {
  return new Float64Array(Uint8Array.from(atob(base64), (c) => c.charCodeAt(0)).buffer);
}

/** With so many digits, or as many more as tell a hundredth of the spread. */
function written(value, digits = 4, spread = Infinity) {
  if (!Number.isFinite(value)) return "";
  const needed = spread > 0 && value ? Math.log10(Math.abs(value) / spread) + 3 : 0;
  const rounded = Number(value.toPrecision(Math.min(15, Math.max(digits, Math.floor(needed)))));
  const size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 1e9) ? rounded.toExponential() : String(rounded);
}

function shortened(text, most) {
  return text.length > most ? `${text.slice(0, most - 1)}…` : text;
}

function append(parent, tag, attributes = {}, text = "") {
  const child = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return parent.appendChild(child);
}

function dataOf(section) {
  return JSON.parse(section.querySelector("script").textContent);
}
