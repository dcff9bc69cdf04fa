// Climbing the criterion of `ascend_improvement` in acquisition/ascent.py:
//
//     Σ log(s · (φ(z) + zΦ(z))),  z = (mean − best)/s,    over the objectives
//   + Σ log P(low ≤ output ≤ high),                       over the outputs with limits
#pragma once

// A logarithm, and its derivative.
struct Log {
  double value, slope;
};

double log_density(double z) { return -z * z / 2 - 0.91893853320467274178; }
double cdf(double z) { return std::erfc(-z * std::sqrt(0.5)) / 2; }

// c in Mills's ratio Φ(−x)/φ(x) = 1/(x + c), by Laplace's continued fraction, for x ≥ 5.
double mills_remainder(double x) {
  double c = 0;
  for (int term = 30; term > 0; --term) c = term / (x + c);
  return c;
}

// log Φ(z).
Log log_cdf(double z) {
  if (z > -5) return {std::log(cdf(z)), std::exp(log_density(z)) / cdf(z)};
  const double hazard = mills_remainder(-z) - z;
  return {log_density(z) - std::log(hazard), hazard};
}

// log(φ(z) + zΦ(z)). In the tail that sum is φ(z) · c/(c − z), in which nothing cancels.
Log log_improvement(double z) {
  if (z > -5) {
    const double sum = std::exp(log_density(z)) + z * cdf(z);
    return {std::log(sum), cdf(z) / sum};
  }
  const double c = mills_remainder(-z);
  return {log_density(z) + std::log(c / (c - z)), 1 / c};
}

// One output's part of the criterion, and its derivatives by the mean and by s.
struct Term {
  double value = 0, by_mean = 0, by_std = 0;

  void add_improvement(double mean, double s, double best) {
    const double z = (mean - best) / s;
    const Log found = log_improvement(z);
    value += found.value + std::log(s);
    by_mean += found.slope / s, by_std += (1 - found.slope * z) / s;
  }

  void add_probability(double mean, double s, double low, double high) {
    if (low == -INFINITE && high == INFINITE) return;
    // Mirrored into the lower tail, the difference Φ(b) − Φ(a) does not cancel.
    const double sign = high - mean < mean - low ? -1 : 1;
    const double b = (sign < 0 ? high - mean : mean - low) / s, a = b - (high - low) / s;
    const Log upper = log_cdf(b);
    double share = 1, by_a = 0;
    if (std::isfinite(a)) {
      const Log lower = log_cdf(a);
      share = -std::expm1(std::min(lower.value - upper.value, -1e-300));
      by_a = -lower.slope * (1 - share) / share;
      by_std -= by_a * a / s;
    }
    value += upper.value + std::log(share);
    by_mean += sign * (upper.slope / share + by_a) / s, by_std -= upper.slope / share * b / s;
  }
};

// Eight starts descend side by side, each in its own lane.
void climb(Call& call) {
  const Model model(call);
  const Index starts = call.size("x", 0), objectives = call.size("best", 1);
  const Index m = model.outputs.size(), k = model.k;
  const Descents descents(call, starts, k);
  const double* best = call.input("best", {starts, objectives});
  const double *limits = call.input("limits", {m, 2}), least = call.number("least_std");
  double* maxima = call.output("maximum", {starts, k});
  call.in_parallel(packs_for(starts), 20 * model.flops(starts), [&](Queue& queue) {
    std::vector<Moments> found(m, Moments(model.n, k));
    std::vector<Pack> points(k);
    std::vector<double> gradient(k);
    for (Index s; queue.next(s);) {
      const Index first = s * WIDTH, count = std::min<Index>(WIDTH, starts - first);
      std::vector<Descent> lanes;
      for (Index lane = 0; lane < count; ++lane) lanes.emplace_back(descents, first + lane);
      for (Index left = count; left; queue.check()) {
        for (Index lane = 0; lane < count; ++lane) {
          for (Index d = 0; d < k; ++d) points[d][lane] = lanes[lane].trial[d];
        }
        for (Index j = 0; j < m; ++j) model.outputs[j].at(points.data(), true, found[j]);
        for (Index lane = 0; lane < count; ++lane) {
          if (lanes[lane].done) continue;
          double cost = 0;
          std::fill(gradient.begin(), gradient.end(), 0.0);
          for (Index j = 0; j < m; ++j) {
            const double mean = found[j].mean[lane], variance = found[j].variance[lane];
            const double std = std::sqrt(variance + least * least);
            Term term;
            if (j < objectives)
              term.add_improvement(mean, std, best[(first + lane) * objectives + j]);
            term.add_probability(mean, std, limits[2 * j], limits[2 * j + 1]);
            const double by_variance = variance > 0 ? term.by_std / (2 * std) : 0;
            cost -= term.value;
            for (Index d = 0; d < k; ++d) {
              gradient[d] -= term.by_mean * found[j].by_mean[d][lane] +
                             by_variance * found[j].by_variance[d][lane];
            }
          }
          lanes[lane].tell({cost, gradient.data(), 0});
          left -= lanes[lane].done;
        }
      }
      for (Index lane = 0; lane < count; ++lane) {
        std::copy_n(lanes[lane].x.begin(), k, maxima + (first + lane) * k);
      }
    }
  });
}
