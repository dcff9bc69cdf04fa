// A curve for each input and output, through a setting that sliders move.

const BOX = { left: 6, right: 198, top: 16, bottom: 114 };
const SLIDER_STEPS = 1000;

/** From 0 to 1 along an input's axis. Each word has a slot of its own. */
function place(input, x) {
  if (input.words.length) return (x + 0.5) / input.words.length;
  const { low, high } = input;
  return input.log ? Math.log(x / low) / Math.log(high / low) : (x - low) / (high - low);
}

function valueAt(input, position) {
  if (input.steps) return input.steps[position];
  const { low, high } = input;
  const share = position / SLIDER_STEPS;
  const value = input.log ? low * (high / low) ** share : low + share * (high - low);
  return Math.min(high, Math.max(low, Number(written(value, 4, (high - low) / 10))));
}

function positionOf(input, x) {
  if (!input.steps) return Math.round(SLIDER_STEPS * place(input, x));
  const distances = input.steps.map((step) => Math.abs(step - x));
  return distances.indexOf(Math.min(...distances));
}

/** Predictions with their bands. The exact ones at the anchors set the width between them. */
class Predictor {
  constructor({ inputs, outputs, anchors, model }) {
    const flat = doubles(anchors);
    const k = inputs.length;
    this.inputs = inputs;
    this.anchors = Array.from({ length: flat.length / k }, (_, i) => [...flat.subarray(i * k, (i + 1) * k)]);
    this.places = this.anchors.map((x) => this.placesOf(x));
    this.exact = outputs.map((own) => [own.mean, own.lower, own.upper].map(doubles));
    this.model = model && new Model(model, inputs);
  }

  placesOf(x) {
    return this.inputs.map((input, j) => (input.categorical ? x[j] : place(input, x[j])));
  }

  at(x) {
    const here = this.placesOf(x);
    const squares = this.places.map((own) => total(own, (z, j) => Math.min(1, (z - here[j]) ** 2)));
    const same = squares.indexOf(0);
    if (same >= 0) return this.exact.map((parts) => parts.map((values) => values[same]));
    this.spreads ??= this.anchors.map((own) => this.model.predict(own));
    const weights = squares.map((square) => 1 / (square * square * square + 1e-40));
    return this.model.predict(x).map(({ latent, spread }, m) => {
      const link = this.model.links[m];
      const [means, ...ends] = this.exact[m];
      const unit = total(weights, (w, i) => w * this.spreads[i][m].spread) || 1;
      const reach = (end) => total(weights, (w, i) => w * (link.latent(end[i]) - link.latent(means[i]))) / unit;
      return [latent, ...ends.map((end) => latent + spread * reach(end))].map((value) => link.mean(value));
    });
  }
}

function drawChart(svg, input, output, range, curve, x, here) {
  const across = (value) => BOX.left + (BOX.right - BOX.left) * Math.min(1, Math.max(0, place(input, value)));
  const up = (value) => {
    const share = Math.min(1, Math.max(0, (value - range[0]) / (range[1] - range[0])));
    return BOX.bottom - (BOX.bottom - BOX.top) * (Number.isFinite(value) ? share : 0.5);
  };
  const line = (part) => curve.map((own, i) => `${across(input.curve[i])},${up(own[part])}`);
  const area = (top, bottom) => ({ x: BOX.left, y: top, width: BOX.right - BOX.left, height: bottom - top });
  svg.replaceChildren();
  append(svg, "rect", { class: "frame", ...area(BOX.top, BOX.bottom) });
  [...output.limits, ...(output.marks ?? [])].forEach((limit, side) => {
    if (limit === null) return;
    const y = up(limit);
    if (side < 2) append(svg, "rect", { class: "beyond", ...(side ? area(BOX.top, y) : area(y, BOX.bottom)) });
    append(svg, "line", { class: "limit", x1: BOX.left, x2: BOX.right, y1: y, y2: y });
  });
  if (input.words.length) {
    curve.forEach(([mean, lower, upper], i) => {
      const cx = across(input.curve[i]);
      if (Number.isFinite(lower)) append(svg, "path", { class: "whisker", d: `M${cx},${up(lower)}V${up(upper)}` });
      append(svg, "circle", { class: "level", cx, cy: up(mean), r: 3 });
      const [word, room] = [input.words[i], Math.floor(30 / curve.length)];
      const y = up(mean) + (up(mean) < 45 ? 16 : -8);
      if (room > 3) append(svg, "text", { x: cx, y, "text-anchor": "middle" }, shortened(word, room));
    });
  } else {
    append(svg, "polygon", { class: "band", points: [...line(1), ...line(2).reverse()].join(" ") });
    append(svg, "polyline", { class: "curve", points: line(0).join(" ") });
  }
  append(svg, "line", { class: "cursor", x1: across(x), x2: across(x), y1: BOX.top, y2: BOX.bottom });
  append(svg, "circle", { class: "here", cx: across(x), cy: up(here), r: 3.5 });
  append(svg, "text", { x: BOX.left, y: BOX.top - 4, "font-weight": 600 }, shortened(output.name, 30));
  [BOX.bottom - 3, BOX.top + 11].forEach((y, end) => {
    append(svg, "text", { x: BOX.left + 3, y }, written(range[end], 3, range[1] - range[0]));
  });
}

/** Round ends that hold the values. */
function roundRange(values) {
  const known = values.filter(Number.isFinite);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const size = high - low || Math.abs(high) || 1;
  const step = 10 ** Math.floor(Math.log10(size / 2));
  return [Math.floor((low - size / 50) / step) * step, Math.ceil((high + size / 50) / step) * step];
}

class Profiler {
  constructor(section) {
    const data = dataOf(section);
    Object.assign(this, data);
    this.predictor = new Predictor(data);
    const readout = section.querySelector(".readout");
    this.readings = this.outputs.map(({ name, unit }) => {
      const box = append(readout, "div", {}, `${name} `);
      const value = append(box, "output");
      box.append(` ${unit}`);
      return { box, value, band: append(box, "small") };
    });
    const cards = section.querySelector(".cards");
    this.cards = this.inputs.map((input, j) => input.curve && this.addCard(cards, input, j));
    section.querySelector("button")?.addEventListener("click", () => this.reset());
    this.reset();
  }

  addCard(parent, input, j) {
    const card = append(parent, "div", { class: "card" });
    const charts = this.outputs.map(({ name }) => {
      const svg = document.getElementById("chart").content.firstChild.cloneNode();
      svg.setAttribute("aria-label", `${name} against ${input.name}`);
      return card.appendChild(svg);
    });
    const max = input.steps ? input.steps.length - 1 : SLIDER_STEPS;
    const slider = append(card, "input", { type: "range", min: 0, max, "aria-label": input.name });
    const label = append(card, "label", {}, input.name);
    const field = input.words.length
      ? append(label, "select")
      : append(label, "input", { type: "number", step: "any", min: input.low, max: input.high });
    input.words.forEach((word, level) => append(field, "option", { value: level }, word));
    slider.disabled = field.disabled = !this.model;
    slider.addEventListener("input", () => this.move(j, valueAt(input, Number(slider.value))));
    field.addEventListener("change", () => {
      const typed = Math.min(input.high, Math.max(input.low, field.value === "" ? this.x[j] : Number(field.value)));
      this.move(j, input.steps ? input.steps[positionOf(input, typed)] : typed);
    });
    return { charts, slider, field };
  }

  reset() {
    this.x = [...this.predictor.anchors[0]];
    this.ranges = this.outputs.map(() => null);
    this.show();
  }

  move(j, value) {
    this.x[j] = value;
    // Several events may come before the next frame, and only the last needs drawing.
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.show());
  }

  show() {
    const here = this.predictor.at(this.x);
    const along = (j) => (value) => this.predictor.at(this.x.map((own, i) => (i === j ? value : own)));
    const curves = this.inputs.map((input, j) => input.curve?.map(along(j)) ?? []);
    this.outputs.forEach((output, m) => {
      const marks = [...output.limits, ...(output.marks ?? [])];
      const values = [...curves.flat().flatMap((own) => own[m]), ...marks];
      // An axis only grows while sliders move, so that a change shows as a change.
      const [before, wanted] = [this.ranges[m], roundRange(values)];
      const range = before ? [Math.min(before[0], wanted[0]), Math.max(before[1], wanted[1])] : wanted;
      this.ranges[m] = range;
      this.read(m, here[m], range[1] - range[0]);
      this.cards.forEach((card, j) => {
        const curve = curves[j].map((own) => own[m]);
        if (card) drawChart(card.charts[m], this.inputs[j], output, range, curve, this.x[j], here[m][0]);
      });
    });
    this.cards.forEach((card, j) => {
      if (!card) return;
      const input = this.inputs[j];
      card.slider.value = positionOf(input, this.x[j]);
      const unmoved = this.x[j] === this.predictor.anchors[0][j] && !input.steps;
      card.field.value = unmoved ? written(this.x[j], 4, input.high - input.low) : this.x[j];
    });
  }

  read(m, [mean, lower, upper], spread) {
    const { box, value, band } = this.readings[m];
    const [low, high] = this.outputs[m].limits;
    const broken = (low !== null && mean < low) || (high !== null && mean > high);
    const ends = [lower, upper].map((end) => written(end, 4, spread));
    value.textContent = written(mean, 4, spread);
    Object.assign(value.dataset, { mean, lower, upper });
    band.textContent = `${ends[0] ? `90%: ${ends.join(" to ")}` : ""}${broken ? ", beyond its limit" : ""}`;
    box.classList.toggle("broken", broken);
  }
}

document.querySelectorAll(".profiler").forEach((section) => new Profiler(section));
