// All kernels, for the instruction set of the including file. Each such file has its own copy.
#pragma once

namespace torchdase {
namespace {

// clang-format off: each part builds on those before it.
#include "pack.h"
#include "matrix.h"
#include "correlations.h"
#include "descent.h"
#include "likelihood.h"
#include "fitting.h"
#include "predictor.h"
#include "improvement.h"
// clang-format on

// The processor's peak, for benchmarks: `rounds` times 24 multiplications and additions a lane.
void peak(Call& call) {
  const Index members = call.size("sums", 0), rounds = call.number("rounds");
  double* sums = call.output("sums", {members});
  call.in_parallel(members, INFINITE, [&](Queue& queue) {
    for (Index i; queue.next(i);) {
      Register chains[12];
      UNROLLED for (int c = 0; c < 12; ++c) chains[c] = Register{} + double(c + i);
      for (Index round = 0; round < rounds * PARTS; ++round) {
        UNROLLED for (Register& chain : chains) chain = chain * 0.75 + 1.0;
      }
      Register sum = {};
      UNROLLED for (const Register& chain : chains) sum += chain;
      for (int lane = 0; lane < LANES; ++lane) sums[i] += sum[lane];
    }
  });
}

void run(const std::string& name, Call& call) {
  if (name == "evaluate") return evaluate(call);
  if (name == "solve") return solve(call);
  if (name == "minimize") return minimize(call);
  if (name == "weighted_sums") return weighted_sums(call);
  if (name == "moments") return moments(call);
  if (name == "climb") return climb(call);
  if (name == "peak") return peak(call);
  throw std::invalid_argument("There is no kernel " + name);
}

}  // namespace
}  // namespace torchdase
