// Dense matrices, with Cholesky's factor and triangular solves.
//
// A matrix is stored as strips of eight columns, each row of a strip being one pack. Nearly all the
// work is then one loop, `subtract_product`, which streams down two strips with a tile of eight
// registers as its sums.
#pragma once

constexpr int TILE = LANES;  // rows

constexpr Index packs_for(Index count) { return (count + WIDTH - 1) / WIDTH; }

class Matrix {
 public:
  // Of zeros. Both sizes are rounded up to whole packs.
  Matrix(Index rows, Index columns)
      : height_(packs_for(rows) * WIDTH), packs_(height_ * packs_for(columns)) {}

  Pack* strip(Index s) { return packs_.data() + s * height_; }
  const Pack* strip(Index s) const { return packs_.data() + s * height_; }
  double& operator()(Index i, Index j) { return strip(j / WIDTH)[i][j % WIDTH]; }
  const double& operator()(Index i, Index j) const { return strip(j / WIDTH)[i][j % WIDTH]; }

 private:
  Index height_;
  std::vector<Pack> packs_;
};

struct Tile {
  Pack row[TILE];
};

INLINE Tile load(const Pack* rows) {
  Tile tile;
  UNROLLED for (int r = 0; r < TILE; ++r) tile.row[r] = rows[r];
  return tile;
}

INLINE Tile zeros() {
  Tile tile;
  UNROLLED for (int r = 0; r < TILE; ++r) tile.row[r] = 0.0;
  return tile;
}

// tile[r] −= Σ A(k, i + r) · b[k], over k from `first` up to `end`.
INLINE void subtract_product(Tile& tile, const Matrix& A, Index i, const Pack* b, Index first,
                             Index end) {
  const Pack* a = A.strip(i / WIDTH);
  const Index lane = i % WIDTH;
  _Pragma("GCC unroll 2") for (Index k = first; k < end; ++k) {
    UNROLLED for (int r = 0; r < TILE; ++r) tile.row[r] -= a[k][lane + r] * b[k];
  }
}

// The upper triangle U = L′ of K = LL′, of order n. The identity pads it to whole tiles.
struct Cholesky {
  explicit Cholesky(Index n) : n(n), U(n, n), reciprocals(packs_for(n) * WIDTH, 1.0) {}

  // Overwrites K's upper triangle, which U holds. False if K is not positive definite.
  bool factorize() {
    for (Index i = 0; i < n; i += TILE) {
      Pack* rows = U.strip(i / WIDTH);
      Tile tile = load(rows + i);
      subtract_product(tile, U, i, rows, 0, i);
      const Index lane = i % WIDTH;
      UNROLLED for (int r = 0; r < TILE; ++r) {
        rows[i + r] = tile.row[r];
        const double pivot = rows[i + r][lane + r];
        if (!(pivot > 0)) return false;
        reciprocals[i + r] = 1 / std::sqrt(pivot);
        eliminate(tile, i, r, rows);
      }
      for (Index s = i / WIDTH + 1; s < packs_for(n); ++s) solve_tile(i, U.strip(s), 0);
    }
    return true;
  }

  // b = L⁻¹b, for a strip that is zero above the row `first`, a multiple of eight.
  void solve(Pack* b, Index first = 0) const {
    for (Index i = first; i < n; i += TILE) solve_tile(i, b, first);
  }

  // b = L⁻ᵀb.
  void solve_transposed(Pack* b) const {
    for (Index j = n - 1; j >= 0; --j) {
      const Pack x = b[j] * reciprocals[j], *column = U.strip(j / WIDTH);
      const Index lane = j % WIDTH;
      b[j] = x;
      for (Index i = 0; i < j; ++i) b[i] -= column[i][lane] * x;
    }
  }

  // V = L⁻¹. What lies above its diagonal blocks is left alone.
  void invert(Matrix& V) const {
    for (Index s = 0; s < packs_for(n); ++s) {
      Pack* b = V.strip(s);
      for (Index i = s * WIDTH; i < packs_for(n) * WIDTH; ++i) b[i] = 0.0;
      for (Index j = s * WIDTH; j < std::min(n, (s + 1) * WIDTH); ++j) b[j][j % WIDTH] = 1;
      solve(b, s * WIDTH);
    }
  }

  // log |L|. Eight pivots share a logarithm.
  double log_determinant() const {
    double sum = 0;
    for (Index s = 0; s < packs_for(n); ++s) {
      double product = 1;
      for (Index lane = 0; lane < WIDTH; ++lane) product *= reciprocals[s * WIDTH + lane];
      sum -= std::log(product);
    }
    return sum;
  }

  Index n;
  Matrix U;
  std::vector<double> reciprocals;  // of U's diagonal

 private:
  // Finishes the tile's row r as b[i + r], and takes it out of the later ones.
  INLINE void eliminate(Tile& tile, Index i, int r, Pack* b) const {
    const Pack x = tile.row[r] * reciprocals[i + r];
    b[i + r] = x;
    const Pack& factors = U.strip(i / WIDTH)[i + r];
    UNROLLED for (int later = r + 1; later < TILE; ++later) {
      tile.row[later] -= factors[i % WIDTH + later] * x;
    }
  }

  INLINE void solve_tile(Index i, Pack* b, Index first) const {
    Tile tile = load(b + i);
    subtract_product(tile, U, i, b, first, i);
    UNROLLED for (int r = 0; r < TILE; ++r) eliminate(tile, i, r, b);
  }
};
