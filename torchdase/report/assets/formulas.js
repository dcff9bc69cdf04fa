// The models that formulas.py writes. h holds each feature's distance over its lengthscale.

const total = (values, term) => values.reduce((sum, value, i) => sum + term(value, i), 0);
const matern = (order, t) => (1 + t + (order === 5 ? (t * t) / 3 : 0)) * Math.exp(-t);
const radial = (order) => (h) => matern(order, Math.sqrt(order * total(h, (x) => x * x)));
const product = (factor) => (h, kernel) => h.reduce((all, x) => all * factor(x, kernel), 1);

const FAMILIES = new Map([
  ["gaussian", (h) => Math.exp(-total(h, (x) => x * x) / 2)],
  ["exponential", (h) => Math.exp(-total(h, (x) => x))],
  ["power_exponential", (h, kernel) => Math.exp(-total(h, (x, j) => x ** kernel.powers[j]))],
  ["matern32", radial(3)],
  ["matern52", radial(5)],
  ["product_matern32", product((x) => matern(3, Math.sqrt(3) * x))],
  ["product_matern52", product((x) => matern(5, Math.sqrt(5) * x))],
]);
const compact = product((x, { pieces: [near, far] }) =>
  x >= 1 ? 0 : total(x < 0.2 && near.length ? near : far, (c, power) => c * x ** power),
);

class Kernel {
  constructor(given, pointSets) {
    Object.assign(this, given);
    this.points = pointSets[given.points];
    this.rates = doubles(given.rates);
    this.weights = doubles(given.weights);
    this.correlation = FAMILIES.get(given.family) ?? compact;
    if (given.diagonal) this.factorize(doubles(given.diagonal));
  }

  /** With each of the first `count` runs. */
  correlations(features, count = this.weights.length) {
    const k = features.length;
    const h = new Array(k);
    const r = new Float64Array(count);
    for (let i = 0; i < count; i++) {
      for (let j = 0; j < k; j++) h[j] = Math.abs(features[j] - this.points[i * k + j]) * this.rates[j];
      r[i] = this.correlation(h, this);
    }
    return r;
  }

  /** 1 − |L⁻¹r|², which leaves L⁻¹r in r. */
  unexplained(r) {
    let rest = 1;
    for (let i = 0; i < r.length; i++) {
      const row = this.cholesky[i];
      let sum = r[i];
      for (let j = 0; j < i; j++) sum -= row[j] * r[j];
      r[i] = sum / row[i];
      rest -= r[i] * r[i];
    }
    return Math.max(rest, 0);
  }

  factorize(diagonal) {
    const k = this.rates.length;
    this.cholesky = [];
    diagonal.forEach((added, i) => {
      const r = this.correlations(this.points.subarray(i * k, (i + 1) * k), i);
      const rest = this.unexplained(r);
      this.cholesky.push(Float64Array.of(...r, Math.sqrt(rest + added)));
    });
  }
}

class Fit {
  constructor(given, pointSets) {
    Object.assign(this, given);
    this.coefficients = doubles(given.coefficients);
    this.covariance = given.covariance && doubles(given.covariance);
    this.kernels = given.kernels.map((kernel) => new Kernel(kernel, pointSets));
  }

  moments(features) {
    const coded = features.map((x, j) => x * this.slope[j] + this.shift[j]);
    const f = this.terms.map((term) => term.reduce((all, j) => all * coded[j], 1));
    let mean = total(f, (x, i) => x * this.coefficients[i]);
    let variance = 0;
    if (this.covariance) {
      variance = total(f, (x, i) => x * total(f, (y, j) => y * this.covariance[i * f.length + j]));
    }
    for (const kernel of this.kernels) {
      const r = kernel.correlations(features);
      mean += total(r, (x, i) => x * kernel.weights[i]);
      if (kernel.cholesky) variance += kernel.variance * kernel.unexplained(r);
    }
    return { mean, variance };
  }
}

/** Maps an output's range onto the whole line. An end that the range lacks is null. */
class Link {
  constructor([low, high] = [null, null]) {
    Object.assign(this, { low, high });
  }

  latent(mean) {
    if (this.low === null && this.high === null) return mean;
    const log = (gap) => Math.log(Math.max(gap, 1e-300));
    return (this.low === null ? 0 : log(mean - this.low)) - (this.high === null ? 0 : log(this.high - mean));
  }

  mean(latent) {
    const { low, high } = this;
    if (high === null) return low === null ? latent : low + Math.exp(latent);
    return low === null ? high - Math.exp(-latent) : low + (high - low) / (1 + Math.exp(-latent));
  }
}

class Model {
  constructor({ points, outputs, ends = [] }, inputs) {
    const pointSets = points.map(doubles);
    this.inputs = inputs;
    this.links = outputs.map((_, m) => new Link(ends[m]));
    this.outputs = outputs.map((fits) => fits.map((fit) => new Fit(fit, pointSets)));
  }

  /** Logarithms, and an indicator for each level. */
  features(x) {
    return this.inputs.flatMap((input, j) => {
      if (input.categorical) return input.words.map((_, level) => Number(level === x[j]));
      return input.log ? Math.log(x[j]) : x[j];
    });
  }

  /** On the scale of each output's link: its prediction, and a spread in proportion to its band. */
  predict(x) {
    const features = this.features(x);
    return this.outputs.map((fits) => {
      const found = fits.map((fit) => fit.moments(features));
      const centre = found[0].mean;
      const squares = total(found, (own, i) => fits[i].share * (own.variance + (own.mean - centre) ** 2));
      const known = fits.some((fit) => fit.covariance || fit.kernels.some((own) => own.cholesky));
      return { latent: centre, spread: known ? Math.sqrt(Math.max(squares, 0)) : 1 };
    });
  }
}
