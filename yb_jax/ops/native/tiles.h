// Small matrices that stay in the first cache, and their products.
#pragma once

#include "native/vectors.h"

namespace yb {

using Vec = Vector<kLanes>;
constexpr Index kRows = 8;  // Every matrix is padded to a multiple of so many rows.
constexpr int kHeight = kLanes == 16 ? 8 : 4;  // AVX-512 has twice the registers.

constexpr Index Padded(Index count, Index unit) { return (count + unit - 1) / unit * unit; }

// 2^x for x < 128, and exactly 0 below -126.5. The series is fitted to 2^r on [-1/2, 1/2].
YB_INLINE Vec PowerOfTwo(Vec z) {
  const Vec least = Vec{} - 127.f, x = least > z ? least : z;
  const Vec shifted = x + 12583039.f, r = x - (shifted - 12583039.f);  // 1.5 * 2^23 + 127.
  Vec series = r * 0.00132647273f + 0.00967151305f;
  for (float term : {0.0555073375f, 0.240222421f, 0.693146978f, 1.f}) {
    series = series * r + term;
  }
  typedef std::uint32_t Bits __attribute__((vector_size(4 * kLanes)));
  return series * (Vec)((Bits)shifted << 23);
}

struct Rows {
  float* data;
  Index width;

  float* operator[](Index row) const { return data + row * width; }
  Rows From(Index row) const { return {(*this)[row], width}; }
  Vec Get(Index row, int v) const { return Load<kLanes>((*this)[row] + v * kLanes, kLanes); }
  void Set(Index row, int v, Vec to) const { Store<kLanes>((*this)[row] + v * kLanes, kLanes, to); }
};

struct Matrix : Rows {
  struct alignas(sizeof(Vec)) Aligned {
    float lanes[kLanes];
  };
  std::vector<Aligned> owned;

  // Zeros, with the columns padded to whole vectors.
  Matrix(Index rows, Index columns)
      : owned(Padded(rows, kRows) * Padded(columns, kLanes) / kLanes) {
    data = reinterpret_cast<float*>(owned.data()), width = Padded(columns, kLanes);
  }
  Matrix(const Matrix&) = delete;
  void Clear() { std::fill(owned.begin(), owned.end(), Aligned{}); }
};

// `Height` rows and `Vectors` vectors of a product at a time, held in registers.
template <int Height, int Vectors, bool Transposed, bool Adds>
YB_INLINE void Strip(Rows to, Rows a, Rows b, Index rows, Index inner, int first) {
  const Index down = Transposed ? 1 : a.width, along = Transposed ? a.width : 1;
  for (Index row = 0; row < rows; row += Height) {
    Vec sums[Height][Vectors];
#pragma GCC unroll 24
    for (int n = 0; n < Height * Vectors; ++n) {
      sums[n / Vectors][n % Vectors] =
          Adds ? to.Get(row + n / Vectors, first + n % Vectors) : Vec{};
    }
    const float* left = a.data + row * down;
    for (Index t = 0; t < inner; ++t, left += along) {
      for (int r = 0; r < Height; ++r) {
        for (int v = 0; v < Vectors; ++v) sums[r][v] += left[r * down] * b.Get(t, first + v);
      }
    }
#pragma GCC unroll 24
    for (int n = 0; n < Height * Vectors; ++n) {
      to.Set(row + n / Vectors, first + n % Vectors, sums[n / Vectors][n % Vectors]);
    }
  }
}

// The first `rows` rows of `a b` or `a^T b`, and a few more, over the first `inner` rows of `b`.
template <bool Transposed, bool Adds>
void Multiply(Rows to, Rows a, Rows b, Index rows, Index inner) {
  const int vectors = to.width / kLanes, step = vectors % 3 == 0 ? 3 : 2 - vectors % 2;
  for (int first = 0; first < vectors; first += step) {
    if (step == 3) Strip<kHeight, 3, Transposed, Adds>(to, a, b, rows, inner, first);
    if (step == 2) Strip<kHeight, 2, Transposed, Adds>(to, a, b, rows, inner, first);
    if (step == 1) Strip<kRows, 1, Transposed, Adds>(to, a, b, rows, inner, first);
  }
}

}  // namespace yb
