// Projected BFGS for one member. It takes the same steps as _numerics/optimize.py, which explains
// them. The caller evaluates `trial` and tells the result, until the descent is `done`.
#pragma once

struct Evaluation {
  double value;  // not finite if the evaluation failed
  const double* gradient;
  double resolution;  // differences in value below this are rounding noise
};

// The arguments of `minimize_batch`.
struct Descents {
  Descents(Call& call, Index members, Index p)
      : p(p),
        max_rounds(call.number("max_rounds")),
        tolerance(call.number("tolerance")),
        max_step(call.number("max_step")),
        start(call.input("x", {members, p})),
        lower(call.input("lower", {members, p})),
        upper(call.input("upper", {members, p})),
        hessian(call.has("hessian") ? call.input("hessian", {members, p, p}) : nullptr) {}

  Index p, max_rounds;
  double tolerance, max_step;
  const double *start, *lower, *upper, *hessian;
};

class Descent {
 public:
  Descent(const Descents& all, Index member)
      : x(all.p),
        trial(all.p),
        hessian(all.p * all.p),
        all_(all),
        p_(all.p),
        lower_(all.lower + member * p_),
        upper_(all.upper + member * p_),
        gradient_(p_),
        step_(p_),
        reach_(all.max_step) {
    for (Index j = 0; j < p_; ++j) trial[j] = inside(j, all.start[member * p_ + j]);
    if (all.hessian) std::copy_n(all.hessian + member * p_ * p_, p_ * p_, hessian.begin());
  }

  void tell(Evaluation found) {
    double check = found.value;
    for (Index j = 0; j < p_; ++j) check += found.gradient[j];
    if (!std::isfinite(check)) found = {INFINITE, gradient_.data(), 0};
    rounds_ < 0 ? begin(found) : advance(found);
    converged = propose() && std::isfinite(value);
    done = ++rounds_ >= all_.max_rounds || converged || !std::isfinite(value);
  }

  std::vector<double> x, trial, hessian;
  double value = INFINITE;
  bool done = false, converged = false;

 private:
  using Vector = std::vector<double>;

  double inside(Index j, double own) const { return std::min(std::max(own, lower_[j]), upper_[j]); }
  bool pinned(Index j) const { return lower_[j] == upper_[j]; }

  double dot(const double* a, const Vector& b) const {
    double sum = 0;
    for (Index j = 0; j < p_; ++j) sum += a[j] * b[j];
    return sum;
  }

  static double longest(const Vector& vector) {
    double found = 0;
    for (double own : vector) found = std::max(found, std::abs(own));
    return found;
  }

  void accept(const Evaluation& found) {
    x = trial;
    value = found.value;
    for (Index j = 0; j < p_; ++j) gradient_[j] = found.gradient[j];
    tolerance_ = std::max(found.resolution, all_.tolerance);
  }

  void begin(const Evaluation& found) {
    accept(found);
    if (all_.hessian) return;
    double steepness = all_.tolerance;
    for (Index j = 0; j < p_; ++j)
      steepness = std::max(steepness, !pinned(j) * std::abs(gradient_[j]));
    for (Index j = 0; j < p_; ++j) hessian[j * p_ + j] = 2 * steepness / all_.max_step;
  }

  // The quasi-Newton step in the coordinates that no bound holds. True if it is not worth taking.
  bool propose() {
    std::vector<Index> free;
    Vector slopes(p_);
    for (Index j = 0; j < p_; ++j) {
      if ((gradient_[j] > 0 ? x[j] - lower_[j] : upper_[j] - x[j]) <= 1e-9) continue;
      free.push_back(j);
      slopes[j] = gradient_[j];
    }
    // Gaussian elimination, which needs no pivoting on a positive definite matrix.
    Vector reduced = hessian;
    for (Index j = 0; j < p_; ++j) step_[j] = -slopes[j];
    for (auto a = free.begin(); a != free.end(); ++a) {
      for (auto b = a + 1; b != free.end(); ++b) {
        const double factor = reduced[*b * p_ + *a] / reduced[*a * p_ + *a];
        for (Index j = *a; j < p_; ++j) reduced[*b * p_ + j] -= factor * reduced[*a * p_ + j];
        step_[*b] -= factor * step_[*a];
      }
    }
    for (auto a = free.rbegin(); a != free.rend(); ++a) {
      for (auto b = free.rbegin(); b != a; ++b) step_[*a] -= reduced[*a * p_ + *b] * step_[*b];
      step_[*a] /= reduced[*a * p_ + *a];
    }
    for (double& own : step_) own = std::isfinite(own) ? own : 0;
    const double share = std::min(1.0, reach_ / std::max(longest(step_), 1e-300));
    for (Index j = 0; j < p_; ++j) trial[j] = inside(j, x[j] + (step_[j] *= share));
    const double expected = -dot(slopes.data(), step_);
    const bool flat = longest(slopes) * longest(slopes) < tolerance_;
    return expected < tolerance_ && (flat || gain_ < 10 * tolerance_ || expected <= 0);
  }

  // Moves to the trial if it is better, and otherwise shortens the step.
  void advance(const Evaluation& found) {
    for (Index j = 0; j < p_; ++j) step_[j] = trial[j] - x[j];
    const double slope = dot(gradient_.data(), step_), change = found.value - value;
    if (!(change < 1e-4 * std::min(slope, 0.0))) {
      const double shrink = slope / (2 * (slope - change));
      reach_ = (shrink > 0.1 ? std::min(shrink, 0.5) : 0.1) * longest(step_);
      gain_ = std::abs(slope);
      return;
    }
    Vector bend(p_);
    for (Index j = 0; j < p_; ++j) bend[j] = pinned(j) ? 0 : found.gradient[j] - gradient_[j];
    update_hessian(bend);
    accept(found);
    reach_ = std::min(std::max(reach_, 4 * longest(step_)), all_.max_step);
    gain_ = std::abs(change);
  }

  // H ← H + bb′/(s′b) − Hss′H/(s′Hs) for the step s and the bend b, with Powell's damping.
  void update_hessian(Vector& bend) {
    Vector predicted(p_), updated(p_ * p_);
    for (Index j = 0; j < p_; ++j) predicted[j] = dot(&hessian[j * p_], step_);
    double expected = dot(predicted.data(), step_), check = 0;
    const double observed = dot(bend.data(), step_);
    const bool rescale = !all_.hessian && rounds_ == 0;
    const double ratio = std::clamp(observed / expected, rescale ? 0.1 : 0.7, rescale ? 10. : 1.);
    expected *= ratio;
    const double weight = observed < 0.2 * expected ? 0.8 * expected / (expected - observed) : 1;
    for (Index j = 0; j < p_; ++j) {
      predicted[j] *= ratio;
      bend[j] = weight * bend[j] + (1 - weight) * predicted[j];
    }
    const double added = 1 / std::sqrt(dot(bend.data(), step_)), removed = 1 / std::sqrt(expected);
    for (Index j = 0; j < p_; ++j) bend[j] *= added, predicted[j] *= removed;
    for (Index i = 0; i < p_; ++i) {
      for (Index j = 0; j < p_; ++j) {
        const double change = bend[i] * bend[j] - predicted[i] * predicted[j];
        check += updated[i * p_ + j] = ratio * hessian[i * p_ + j] + change;
      }
    }
    if (std::isfinite(check)) hessian = updated;
  }

  const Descents& all_;
  const Index p_;
  const double *lower_, *upper_;
  Vector gradient_, step_;
  double reach_, tolerance_ = 0, gain_ = INFINITE;
  Index rounds_ = -1;
};
