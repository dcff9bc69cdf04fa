// Eight doubles that are computed together: one register of AVX-512, two of AVX2, or else four.
// The including file defines LANES, the doubles in a register.
#pragma once

constexpr int WIDTH = 8;
constexpr int PARTS = WIDTH / LANES;
constexpr double INFINITE = std::numeric_limits<double>::infinity();

using Register = double __attribute__((vector_size(8 * LANES)));
using Bits = std::uint64_t __attribute__((vector_size(8 * LANES)));

#define UNROLLED _Pragma("GCC unroll 16")
#define INLINE inline __attribute__((always_inline))
// Returns the pack whose register p is the expression.
#define BY_REGISTER(expression)                                           \
  Pack result;                                                            \
  UNROLLED for (int p = 0; p < PARTS; ++p) result.part[p] = (expression); \
  return result

struct alignas(64) Pack {
  Register part[PARTS];

  Pack() = default;
  INLINE Pack(double value) {
    UNROLLED for (int p = 0; p < PARTS; ++p) part[p] = value - Register{};
  }
  INLINE double& operator[](Index lane) { return reinterpret_cast<double*>(part)[lane]; }
  INLINE const double& operator[](Index lane) const {
    return reinterpret_cast<const double*>(part)[lane];
  }
};

INLINE Pack operator+(const Pack& a, const Pack& b) { BY_REGISTER(a.part[p] + b.part[p]); }
INLINE Pack operator-(const Pack& a, const Pack& b) { BY_REGISTER(a.part[p] - b.part[p]); }
INLINE Pack operator*(const Pack& a, const Pack& b) { BY_REGISTER(a.part[p] * b.part[p]); }
INLINE Pack operator/(const Pack& a, const Pack& b) { BY_REGISTER(a.part[p] / b.part[p]); }
INLINE void operator+=(Pack& a, const Pack& b) { a = a + b; }
INLINE void operator-=(Pack& a, const Pack& b) { a = a - b; }
INLINE void operator*=(Pack& a, const Pack& b) { a = a * b; }

// A NaN in `a` stays.
INLINE Pack at_most(const Pack& a, const Pack& limit) {
  BY_REGISTER(a.part[p] > limit.part[p] ? limit.part[p] : a.part[p]);
}

INLINE Pack magnitude(const Pack& a) { BY_REGISTER(Register(Bits(a.part[p]) & (~0ull >> 1))); }

INLINE Pack root(const Pack& a) {
  Pack result;
  // Left as a loop, the compiler makes this one instruction for each register.
  _Pragma("omp simd") for (int lane = 0; lane < WIDTH; ++lane) result[lane] = std::sqrt(a[lane]);
  return result;
}

INLINE double total(const Pack& a) {
  return ((a[0] + a[1]) + (a[2] + a[3])) + ((a[4] + a[5]) + (a[6] + a[7]));
}

// 2ᵐ, for the integer m in the low bits.
INLINE Pack power_of_two(const Pack& a) { BY_REGISTER(Register((Bits(a.part[p]) + 1023) << 52)); }

// exp(−t) for t ≥ 0, to about one rounding error, and zero from 709 on.
// With −t = m log 2 + r and |r| ≤ (log 2)/2, it is 2ᵐ times Taylor's series of exp(r).
INLINE Pack decay(const Pack& t) {
  constexpr double ROUNDER = 0x1.8p52;  // adding it leaves the nearest integer in the low bits
  const Pack limited = at_most(t, 709.0), shifted = ROUNDER - limited * 0x1.71547652b82fep0;
  const Pack m = shifted - ROUNDER;
  // log 2 comes in two parts, of which the first multiplies exactly.
  const Pack r = (m * -0x1.62e42feep-1 - limited) - m * 0x1.a39ef35793c76p-33, s = r * r;
  // The even and the odd terms from r² on are two chains, which run side by side.
  Pack even = 1. / 479001600, odd = 1. / 6227020800;
  UNROLLED for (double divisor : {3628800., 40320., 720., 24., 2.}) even = even * s + 1 / divisor;
  UNROLLED for (double divisor : {39916800., 362880., 5040., 120., 6.}) odd = odd * s + 1 / divisor;
  return (1 + (r + s * (even + r * odd))) * power_of_two(shifted);
}

// 1 in the lanes from `first` up to `end`, and 0 in the others.
INLINE Pack lanes_between(Index first, Index end) {
  Pack result;
  for (Index lane = 0; lane < WIDTH; ++lane) result[lane] = first <= lane && lane < end;
  return result;
}
