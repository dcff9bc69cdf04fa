// Predictions at eight points at a time, in the notation of kriging/predictor.py.
#pragma once

// Many predictors on the same centres: sums[member] = Σ weights · ρ(point, centre).
struct Sums {
  explicit Sums(Call& call)
      : members(call.size("weights", 0)),
        n(call.size("centres", 0)),
        k(call.size("centres", 1)),
        count(call.size("points", 0)),
        family(call.indices("family", members, FAMILIES)),
        log_lengthscales(call.input("log_lengthscales", {members, k})),
        weights(call.input("weights", {members, n})),
        centres(call.input("centres", {n, k})),
        sums(call.output("sums", {members, count})),
        points(count, k) {
    std::fill(points.rates.begin(), points.rates.end(), 1.0);
    points.set(call.input("points", {count, k}), count);
  }

  template <class Family>
  void compute(Index member, Points& own, std::vector<Pack>& scaled) const {
    own.set_lengthscales<Family>(log_lengthscales + member * k);
    own.set(centres, n);
    std::vector<double> padded(weights + member * n, weights + (member + 1) * n);
    padded.resize(n + TILE);
    for (Index s = 0; s < packs_for(count); ++s) {
      for (Index d = 0; d < k; ++d) scaled[d] = points.scaled.strip(s)[d] * own.rates[d];
      Pack sum = 0.0;
      for (Index i = 0; i < n; i += TILE) {
        Correlated found[TILE];
        own.correlate<Family>(scaled.data(), i, found);
        UNROLLED for (int r = 0; r < TILE; ++r) sum += padded[i + r] * found[r].value;
      }
      const Pack result = sum;
      std::copy_n(&result[0], std::min<Index>(WIDTH, count - s * WIDTH),
                  sums + member * count + s * WIDTH);
    }
  }

  Index members, n, k, count;
  const Index* family;
  const double *log_lengthscales, *weights, *centres;
  double* sums;
  Points points;
};

void weighted_sums(Call& call) {
  const Sums all(call);
  const double flops = double(all.members) * all.count * all.n * (3 * all.k + 30);
  call.in_parallel(all.members, flops, [&](Queue& queue) {
    Points centres(all.n, all.k);
    std::vector<Pack> scaled(all.k);
    for (Index i; queue.next(i);) WITH_FAMILY(all.family[i], all.compute, i, centres, scaled);
  });
}

// One output's moments at eight points, their gradients, and the room to compute them in.
struct Moments {
  Moments(Index n, Index k)
      : by_mean(k), by_variance(k), scaled(k), explained(n, 1), slopes(n, 1) {}

  Pack mean = 0.0, variance = 0.0;
  std::vector<Pack> by_mean, by_variance, scaled;
  Matrix explained, slopes;
};

// One output of ordinary Kriging. With e = L⁻¹r and u = 1/T − Q′e:
//
//     mean = β + a′r,    variance = σ²(1 − e′e + u²),    ∂variance/∂r = −2σ² L⁻ᵀ(e + uQ)
class Predictor {
 public:
  Predictor(Call& call, Index output)
      : n_(call.size("centres", 0)), k_(call.size("centres", 1)), centres_(n_, k_), factor_(n_) {
    const Index m = call.size("weights", 0);
    family_ = call.indices("family", m, FAMILIES)[output];
    weights_ = call.input("weights", {m, n_}) + output * n_;
    orthonormal_ = call.input("orthonormal", {m, n_}) + output * n_;
    triangle_ = call.input("triangle", {m})[output];
    constant_ = call.input("constant", {m})[output];
    variance_ = call.input("process_variance", {m})[output];
    const double* logs = call.input("log_lengthscales", {m, k_}) + output * k_;
    WITH_FAMILY(family_, centres_.set_lengthscales, logs);
    centres_.set(call.input("centres", {n_, k_}), n_);
    const double* upper = call.input("upper_factor", {m, n_, n_}) + output * n_ * n_;
    for (Index i = 0; i < n_; ++i) {
      for (Index j = i; j < n_; ++j) factor_.U(i, j) = upper[i * n_ + j];
      factor_.reciprocals[i] = 1 / upper[i * n_ + i];
    }
  }

  // `points` has a pack for each input.
  void at(const Pack* points, bool gradients, Moments& found) const {
    WITH_FAMILY(family_, compute, points, gradients, found);
  }

 private:
  template <class Family>
  void compute(const Pack* points, bool gradients, Moments& found) const {
    Pack *e = found.explained.strip(0), *slopes = found.slopes.strip(0);
    for (Index d = 0; d < k_; ++d) found.scaled[d] = points[d] * centres_.rates[d];
    for (Index i = 0; i < n_; i += TILE) {
      Correlated pairs[TILE];
      centres_.correlate<Family>(found.scaled.data(), i, pairs);
      UNROLLED for (int r = 0; r < TILE; ++r) {
        e[i + r] = pairs[r].value;
        slopes[i + r] = pairs[r].slope;
      }
    }
    Pack mean = constant_, left = 1.0, u = 1 / triangle_;
    for (Index i = 0; i < n_; ++i) mean += weights_[i] * e[i];
    factor_.solve(e);
    for (Index i = 0; i < n_; ++i) left -= e[i] * e[i], u -= orthonormal_[i] * e[i];
    found.mean = mean;
    found.variance = variance_ * (0 - at_most(0 - left - u * u, 0.0));
    if (!gradients) return;
    for (Index i = 0; i < n_; ++i) e[i] += orthonormal_[i] * u;
    factor_.solve_transposed(e);
    for (Index d = 0; d < k_; ++d) {
      Pack by_mean = 0.0, by_variance = 0.0;
      for (Index i = 0; i < n_; ++i) {
        const Pack fall = slopes[i] * Family::ratio(found.scaled[d] - centres_.scaled(d, i));
        by_mean += weights_[i] * fall, by_variance += e[i] * fall;
      }
      found.by_mean[d] = -centres_.rates[d] * by_mean;
      found.by_variance[d] = 2 * variance_ * centres_.rates[d] * by_variance;
    }
  }

  Index n_, k_, family_;
  Points centres_;
  Cholesky factor_;
  const double *weights_, *orthonormal_;
  double triangle_, constant_, variance_;
};

// All outputs of a model.
struct Model {
  explicit Model(Call& call) : n(call.size("centres", 0)), k(call.size("centres", 1)) {
    for (Index j = 0; j < call.size("weights", 0); ++j) outputs.emplace_back(call, j);
  }

  // Of the moments at so many points, roughly.
  double flops(Index points) const {
    return double(points) * outputs.size() * n * (n + 3 * k + 30);
  }

  Index n, k;
  std::vector<Predictor> outputs;
};

void moments(Call& call) {
  const Model model(call);
  const Index count = call.size("points", 0), m = model.outputs.size(), k = model.k;
  Points points(count, k);
  std::fill(points.rates.begin(), points.rates.end(), 1.0);
  points.set(call.input("points", {count, k}), count);
  double *means = call.output("mean", {count, m}), *variances = call.output("variance", {count, m});
  call.in_parallel(packs_for(count), model.flops(count), [&](Queue& queue) {
    Moments found(model.n, k);
    for (Index s; queue.next(s);) {
      for (Index j = 0; j < m; ++j) {
        model.outputs[j].at(points.scaled.strip(s), false, found);
        for (Index i = s * WIDTH; i < std::min(count, (s + 1) * WIDTH); ++i) {
          means[i * m + j] = found.mean[i % WIDTH];
          variances[i * m + j] = found.variance[i % WIDTH];
        }
      }
    }
  });
}
