// Kriging's negative log likelihood and its gradient, in the notation of fitting/likelihood.py:
//
//     value = ½[ν log σ² + e′e/σ²] + log|L|,    e = L⁻¹(y − Fβ̂),    K = R + diag(added) = LL′
//     ∂value/∂θ = ½ Σ W ∘ ∂K/∂θ,                W = K⁻¹ − CC′,      C = L⁻ᵀe/σ
//
// ML has ν = n. REML has ν = n − q, adds log|T| for L⁻¹F = QT, and has the columns L⁻ᵀQ in C too.
#pragma once

// The `Samples` and the `Prior` of fitting/likelihood.py, and what each member fits.
struct Samples {
  explicit Samples(Call& call)
      : n(call.size("X", 1)),
        k(call.size("X", 2)),
        q(call.size("basis", 2)),
        p(k + 2),
        members(call.size("x", 0)),
        restricted(call.number("restricted")),
        profiled(call.number("profiled")),
        jitter(call.number("jitter")),
        least_variance(call.number("least_variance")) {
    const Index designs = call.size("X", 0), count = call.size("y", 0);
    X = call.input("X", {designs, n, k});
    basis = call.input("basis", {designs, n, q});
    design = call.indices("design", count, designs);
    y = call.input("y", {count, n});
    if (call.has("noise")) noise = call.input("noise", {count, n});
    if (call.has("prior")) {
      priors = call.size("prior", 0);
      prior = call.input("prior", {priors, 2, p});
    }
    sample = call.indices("sample", members, count);
    family = call.indices("family", members, FAMILIES);
  }

  // A member's means and then precisions, or null. The samples take the priors in turn.
  const double* prior_of(Index member) const {
    return priors ? prior + sample[member] % priors * 2 * p : nullptr;
  }

  // Of one evaluation of every member, roughly.
  double flops() const { return double(members) * n * n * (n + 4 * k + 20); }

  Index n, k, q, p, members;
  bool restricted, profiled;
  double jitter, least_variance;
  Index priors = 0;
  const double *X, *basis, *y, *noise = nullptr, *prior = nullptr;
  const Index *design, *sample, *family;
};

// One thread's work space. Parameters x are k log lengthscales, log σ², and the log nugget.
class Likelihood {
 public:
  explicit Likelihood(const Samples& samples)
      : s_(samples),
        n_(s_.n),
        q_(s_.q),
        points_(n_, s_.k),
        factor_(n_),
        slopes_(n_, n_),
        V_(n_, n_),
        Z_(n_, q_ + 1),
        T_(q_ + 1, q_ + 1),
        C_(q_ + 1, n_),
        negated_(q_ + 1, n_),
        column_(n_, 1),
        sums_(s_.k) {}

  // Infinite if K is not positive definite.
  double value(Index member, const double* x) {
    sample_ = s_.sample[member];
    WITH_FAMILY(s_.family[member], fill, x);
    if (!factor_.factorize()) return INFINITE;
    fit_trend();
    const double squares = T_(q_, q_);
    freedom_ = s_.restricted ? n_ - q_ : n_;
    variance_ = s_.profiled ? std::max(squares / freedom_, s_.least_variance) : std::exp(x[s_.k]);
    misfit_ = squares / variance_;
    double sum = (freedom_ * std::log(variance_) + misfit_) / 2 + factor_.log_determinant();
    for (Index c = 0; s_.restricted && c < q_; ++c) sum += std::log(T_(c, c)) / 2;
    const double* prior = s_.prior_of(member);
    for (Index j = 0; prior && j < s_.p; ++j) {
      sum += prior[s_.p + j] * (x[j] - prior[j]) * (x[j] - prior[j]) / 2;
    }
    return sum == sum ? sum : INFINITE;
  }

  Evaluation evaluate(Index member, const double* x, double* gradient) {
    const double found = value(member, x);
    if (!std::isfinite(found)) {
      std::fill_n(gradient, s_.p, 0.0);
      return {found, gradient, 0};
    }
    factor_.invert(V_);
    unwhiten();
    const Traces traces = WITH_FAMILY(s_.family[member], pull_back, gradient);
    gradient[s_.k] = (freedom_ - misfit_) / 2 - traces.noise / (2 * variance_);
    gradient[s_.k + 1] = traces.plain * std::exp(x[s_.k + 1]) / 2;
    const double* prior = s_.prior_of(member);
    for (Index j = 0; prior && j < s_.p; ++j) {
      gradient[j] += prior[s_.p + j] * (x[j] - prior[j]);
    }
    return {found, gradient, 0.3 * std::numeric_limits<double>::epsilon() * traces.inverse};
  }

  // After a finite `value`: β, and the weights a = L⁻ᵀe. Returns σ².
  double predictor(double* coefficients, double* weights) {
    for (Index c = q_ - 1; c >= 0; --c) {
      double rest = T_(c, q_);
      for (Index later = c + 1; later < q_; ++later) rest -= T_(c, later) * coefficients[later];
      coefficients[c] = rest / T_(c, c);
    }
    Pack* residuals = Z_.strip(q_ / WIDTH);
    factor_.solve_transposed(residuals);
    for (Index i = 0; i < n_; ++i) weights[i] = residuals[i][q_ % WIDTH];
    return variance_;
  }

 private:
  struct Traces {
    double plain, noise, inverse;  // of W, of W · diag(noise), and of K⁻¹
  };

  // The upper triangles of K and of the slopes.
  template <class Family>
  void fill(const double* x) {
    points_.set_lengthscales<Family>(x);
    points_.set(s_.X + s_.design[sample_] * n_ * s_.k, n_);
    for (Index s = 0; s < packs_for(n_); ++s) {
      const Pack real = lanes_between(0, n_ - s * WIDTH);
      Pack *K = factor_.U.strip(s), *slopes = slopes_.strip(s);
      for (Index i = 0; i < std::min(n_, (s + 1) * WIDTH); i += TILE) {
        Correlated found[TILE];
        points_.correlate<Family>(points_.scaled.strip(s), i, found);
        UNROLLED for (int r = 0; r < TILE; ++r) {
          K[i + r] = found[r].value * real;
          slopes[i + r] = found[r].slope * real;
        }
      }
    }
    const double nugget = std::exp(x[s_.k + 1]) + s_.jitter, precision = std::exp(-x[s_.k]);
    for (Index i = 0; i < n_; ++i) factor_.U(i, i) = 1 + (nugget + noise(i) * precision);
    for (Index i = n_; i % WIDTH; ++i) factor_.U.strip(i / WIDTH)[i] = 0.0, factor_.U(i, i) = 1;
  }

  double noise(Index i) const { return s_.noise ? s_.noise[sample_ * n_ + i] : 0; }

  // Modified Gram-Schmidt on Z = L⁻¹[F y], without scaling the columns. Its last one becomes e.
  // Row c of T_ has the products of the finished column c with itself and the later ones.
  void fit_trend() {
    const double* basis = s_.basis + s_.design[sample_] * n_ * q_;
    const Index strips = packs_for(q_ + 1);
    for (Index s = 0; s < strips; ++s) {
      for (Index i = 0; i < packs_for(n_) * WIDTH; ++i) Z_.strip(s)[i] = 0.0;
    }
    for (Index i = 0; i < n_; ++i) {
      for (Index c = 0; c < q_; ++c) Z_(i, c) = basis[i * q_ + c];
      Z_(i, q_) = s_.y[sample_ * n_ + i];
    }
    for (Index s = 0; s < strips; ++s) factor_.solve(Z_.strip(s));
    for (Index c = 0; c <= q_; ++c) {
      const double* column = &Z_(0, c);
      for (Index s = c / WIDTH; s < strips; ++s) {
        Pack products = 0.0, *rows = Z_.strip(s);
        for (Index i = 0; i < n_; ++i) products += column[i * WIDTH] * rows[i];
        T_.strip(s)[c] = products;
        if (c == q_) break;
        const Pack shares = products / T_(c, c) * lanes_between(c + 1 - s * WIDTH, WIDTH);
        for (Index i = 0; i < n_; ++i) rows[i] -= column[i * WIDTH] * shares;
      }
    }
  }

  // The rows of C_ are the columns of C, with either sign.
  void unwhiten() {
    for (Index c = first_column() / TILE * TILE; c <= q_; c += TILE) {
      for (Index s = 0; s < packs_for(n_); ++s) {
        Tile tile = zeros();
        subtract_product(tile, Z_, c, V_.strip(s), s * WIDTH, n_);
        UNROLLED for (int r = 0; r < TILE; ++r) C_.strip(s)[c + r] = tile.row[r];
      }
    }
    for (Index c = first_column(); c <= q_; ++c) {
      const double scale = 1 / std::sqrt(c < q_ ? T_(c, c) : variance_);
      for (Index s = 0; s < packs_for(n_); ++s) {
        C_.strip(s)[c] *= scale;
        negated_.strip(s)[c] = 0 - C_.strip(s)[c];
      }
    }
  }

  Index first_column() const { return s_.restricted ? 0 : q_; }

  // The gradient by the log lengthscales, tile by tile of −W's upper triangle.
  template <class Family>
  Traces pull_back(double* gradient) {
    Traces traces = {0, 0, 0};
    for (Pack& sum : sums_) sum = 0.0;
    for (Index s = 0; s < packs_for(n_); ++s) {
      for (Index i = 0; i < std::min(n_, (s + 1) * WIDTH); i += TILE) {
        Tile tile = zeros();
        subtract_product(tile, V_, i, V_.strip(s), s * WIDTH, n_);
        const bool diagonal = i >= s * WIDTH;
        if (diagonal) traces.inverse -= trace(tile, i, false);
        subtract_product(tile, C_, i, negated_.strip(s), first_column(), q_ + 1);
        if (diagonal) traces.plain -= trace(tile, i, false), traces.noise -= trace(tile, i, true);
        // A block on the diagonal has each pair twice. The others stand for their mirror images.
        UNROLLED for (int r = 0; r < TILE; ++r) {
          tile.row[r] *= slopes_.strip(s)[i + r] * (diagonal ? -0.5 : -1.0);
        }
        const Pack *others = points_.scaled.strip(s), *own = points_.scaled.strip(i / WIDTH);
        for (Index d = 0; d < s_.k; ++d) {
          Pack sum = sums_[d];
          UNROLLED for (int r = 0; r < TILE; ++r) {
            const Pack h = others[d] - own[d][i % WIDTH + r];
            sum += tile.row[r] * (Family::ratio(h) * h);
          }
          sums_[d] = sum;
        }
      }
    }
    for (Index d = 0; d < s_.k; ++d) gradient[d] = total(sums_[d]);
    return traces;
  }

  // The sum of the matrix's diagonal within the tile from row i on, or of that times the noise.
  INLINE double trace(const Tile& tile, Index i, bool times_noise) {
    Pack* rows = column_.strip(0);
    UNROLLED for (int r = 0; r < TILE; ++r) rows[r] = tile.row[r];
    double sum = 0;
    for (Index r = 0; r < std::min<Index>(TILE, n_ - i); ++r) {
      sum += rows[r][i % WIDTH + r] * (times_noise ? noise(i + r) : 1);
    }
    return sum;
  }

  const Samples& s_;
  const Index n_, q_;
  Points points_;
  Cholesky factor_;
  Matrix slopes_, V_, Z_, T_, C_, negated_, column_;  // V = L⁻¹
  std::vector<Pack> sums_;
  Index sample_ = 0;
  double freedom_ = 0, variance_ = 0, misfit_ = 0;  // ν, σ² and e′e/σ²
};
