// The Gaussian and Matérn correlations of kriging/correlations.py, for eight pairs at a time.
//
// With h = SCALE · (x − x′) / lengthscale in each input, every family has
//
//     ∂ρ/∂h = −slope · ratio(h),    and so    ∂ρ/∂log lengthscale = slope · ratio(h) · h
//
// where the slope is common to the inputs. An object takes in the h of each input with `add`.
#pragma once

struct Correlated {
  Pack value, slope;
};

// 1 + t, or 1 + t + t²/3: what multiplies exp(−t) in Matérn's m(t) of smoothness ORDER/2.
template <int ORDER>
INLINE Pack matern_polynomial(const Pack& t) {
  return ORDER == 3 ? 1 + t : 1 + t * (1 + t * (1. / 3));
}

// A function of t² = Σ h²: exp(−t²/2) for ORDER 0, and otherwise m(t).
template <int ORDER>
struct Radial {
  static constexpr double SQUARED_SCALE = ORDER ? ORDER : 1;
  static INLINE Pack ratio(const Pack& h) { return h; }

  INLINE Radial() : squares(0.0) {}
  INLINE void add(const Pack& h) { squares += h * h; }
  INLINE Correlated finish() const {
    if (ORDER == 0) {
      const Pack value = decay(0.5 * squares);
      return {value, value};
    }
    const Pack t = root(squares), e = decay(t);
    return {matern_polynomial<ORDER>(t) * e, ORDER == 3 ? e : (1 + t) * e * (1. / 3)};
  }

  Pack squares;
};

// Π m(|h|).
template <int ORDER>
struct Product {
  static constexpr double SQUARED_SCALE = ORDER;
  static INLINE Pack ratio(const Pack& h) {
    const Pack linear = 1 + magnitude(h);
    return ORDER == 3 ? h / linear : h * linear / (3 * linear + h * h);
  }

  INLINE Product() : sum(0.0), product(1.0) {}
  INLINE void add(const Pack& h) {
    const Pack t = magnitude(h);
    sum += t;
    product *= matern_polynomial<ORDER>(t);
  }
  INLINE Correlated finish() const {
    // The product overflows only where the exponential is already zero.
    const Pack value = at_most(product, 1e300) * decay(sum);
    return {value, value};
  }

  Pack sum, product;
};

// In the order of _COMPILED in kriging/correlations.py.
constexpr Index FAMILIES = 5;

#define WITH_FAMILY(code, function, ...)             \
  ((code) == 0   ? function<Radial<0>>(__VA_ARGS__)  \
   : (code) == 1 ? function<Radial<3>>(__VA_ARGS__)  \
   : (code) == 2 ? function<Radial<5>>(__VA_ARGS__)  \
   : (code) == 3 ? function<Product<3>>(__VA_ARGS__) \
                 : function<Product<5>>(__VA_ARGS__))

// Points in which a difference is h. A point is a column, so a pack has one input of eight points.
struct Points {
  Points(Index count, Index k) : k(k), scaled(k, count), rates(k) {}

  template <class Family>
  void set_lengthscales(const double* logs) {
    for (Index d = 0; d < k; ++d) rates[d] = std::sqrt(Family::SQUARED_SCALE) * std::exp(-logs[d]);
  }

  // From the rows of X.
  void set(const double* X, Index count) {
    for (Index i = 0; i < count; ++i) {
      double* column = &scaled(0, i);
      for (Index d = 0; d < k; ++d) column[d * WIDTH] = X[i * k + d] * rates[d];
    }
  }

  // The correlations of the eight `others` with each of the points from i on.
  template <class Family>
  INLINE void correlate(const Pack* others, Index i, Correlated (&found)[TILE]) const {
    const Pack* own = scaled.strip(i / WIDTH);
    Family pairs[TILE];
    for (Index d = 0; d < k; ++d) {
      UNROLLED for (int r = 0; r < TILE; ++r) pairs[r].add(others[d] - own[d][i % WIDTH + r]);
    }
    UNROLLED for (int r = 0; r < TILE; ++r) found[r] = pairs[r].finish();
  }

  Index k;
  Matrix scaled;
  std::vector<double> rates;  // SCALE / lengthscale
};
