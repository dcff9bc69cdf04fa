// The kernels behind `Likelihood` in fitting/likelihood.py. A thread takes one member at a time.
#pragma once

void evaluate(Call& call) {
  const Samples samples(call);
  const Index members = samples.members, p = samples.p;
  const double* x = call.input("x", {members, p});
  double* values = call.output("value", {members});
  double* gradients = call.output("gradient", {members, p});
  double* resolutions = call.output("resolution", {members});
  call.in_parallel(members, samples.flops(), [&](Queue& queue) {
    Likelihood likelihood(samples);
    for (Index i; queue.next(i);) {
      const Evaluation found = likelihood.evaluate(i, x + i * p, gradients + i * p);
      values[i] = found.value, resolutions[i] = found.resolution;
    }
  });
}

void solve(Call& call) {
  const Samples samples(call);
  const Index members = samples.members, n = samples.n, p = samples.p, q = samples.q;
  const double* x = call.input("x", {members, p});
  double* values = call.output("value", {members});
  double* variances = call.output("variance", {members});
  double* coefficients = call.output("coefficients", {members, q});
  double* weights = call.output("weights", {members, n});
  call.in_parallel(members, samples.flops() / 2, [&](Queue& queue) {
    Likelihood likelihood(samples);
    for (Index i; queue.next(i);) {
      values[i] = likelihood.value(i, x + i * p);
      const bool worked = std::isfinite(values[i]);
      variances[i] = worked ? likelihood.predictor(coefficients + i * q, weights + i * n) : 1;
    }
  });
}

void minimize(Call& call) {
  const Samples samples(call);
  const Index members = samples.members, p = samples.p;
  const Descents descents(call, members, p);
  // Each row has a value, a resolution and a gradient.
  const double* known = call.has("at_start") ? call.input("at_start", {members, 2 + p}) : nullptr;
  double* minima = call.output("minimum", {members, p});
  double* values = call.output("value", {members});
  double* hessians = call.output("curvature", {members, p, p});
  double* converged = call.output("converged", {members});
  double* untried = call.output("untried", {members, p});
  call.in_parallel(members, 10 * samples.flops(), [&](Queue& queue) {
    Likelihood likelihood(samples);
    std::vector<double> gradient(p);
    for (Index i; queue.next(i);) {
      Descent descent(descents, i);
      if (known)
        descent.tell({known[i * (2 + p)], known + i * (2 + p) + 2, known[i * (2 + p) + 1]});
      for (; !descent.done; queue.check()) {
        descent.tell(likelihood.evaluate(i, descent.trial.data(), gradient.data()));
      }
      std::copy_n(descent.x.begin(), p, minima + i * p);
      std::copy_n(descent.hessian.begin(), p * p, hessians + i * p * p);
      std::copy_n(descent.trial.begin(), p, untried + i * p);
      values[i] = descent.value, converged[i] = descent.converged;
    }
  });
}
