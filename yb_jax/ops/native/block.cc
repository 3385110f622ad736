// What a block does to each token between two norms, a tile of tokens at a time. The backward pass
// recomputes the tile. branches.py has the definitions.
#include <cmath>

#include "native/tiles.h"

namespace yb::block {

constexpr Index kTokens = 32;
constexpr float kEpsilon = 1e-5f, kLog2E = 1.44269504f;

// For x of (tokens, size). With h = norm(x), the output is h if there is no `into`;
// x + factor silu(h into + into_bias) if there is a `factor`; and otherwise
// x + gelu(h into + into_bias) out + out_bias. With no `mean`, the norm is layer norm.
template <typename Array>
struct Arguments {
  Array x, mean, scale, bias, factor, into, into_bias, out, out_bias;
};

bool Fit(const Arguments<Floats>& a) {
  if (a.x.dimensions().size() != 2) return false;
  const Index size = a.x.dimensions()[1], hidden = a.into_bias.element_count();
  const bool gates = Is(a.into, {size, size}) && AreAlike(a.factor, a.x);
  const bool is_mlp = Is(a.factor, {0}) && Is(a.out, {hidden, size}) && Is(a.out_bias, {size});
  return IsAbsentOr(a.mean, {size}) && Is(a.scale, {size}) && Is(a.bias, {size}) &&
         (!hidden || (Is(a.into, {size, hidden}) && (gates || is_mlp)));
}

ffi::Error Misfit() { return ffi::Error::InvalidArgument("A block's shapes disagree."); }

// Calls `work(row, v, place, count)` for each vector of a dense (rows, size) array.
template <typename Work>
YB_INLINE void Each(Index rows, Index size, Work work) {
  ForEachVector<kLanes>(0, size, [&](Index c, auto n) {
#pragma GCC unroll 4
    for (Index row = 0; row < rows; ++row) work(row, int(c / kLanes), row * size + c, n);
  });
}

// Asks for memory while an activation is computed, so that the next tile need not wait for it.
template <typename... Arrays>
YB_INLINE void FetchAhead(Index at, Arrays... tiles) {
  (__builtin_prefetch(tiles + at), ...);
}

void Read(Rows to, const float* from, Index rows, Index size) {
  Each(rows, size,
       [&](Index r, int v, Index at, auto n) { to.Set(r, v, Load<kLanes>(from + at, n)); });
}

// A copy of a vector or a matrix, or of its transpose. An absent one has `size` zeros.
struct Weights : Matrix {
  Weights(const Floats& from, Index rows, Index size, bool transposed = false)
      : Matrix(rows, size) {
    const float* in = DataOrNull(from);
    if (in && !transposed) Read(*this, in, rows, size);
    for (Index c = 0; in && transposed && c < size; ++c) {
      for (Index row = 0; row < rows; ++row) (*this)[row][c] = *in++;
    }
  }
};

void Write(Result& to, Rows from, Index size) {
  float* out = to->typed_data();
  Each(size ? to->element_count() / size : 0, size,
       [&](Index r, int v, Index at, auto n) { Store<kLanes>(out + at, n, from.Get(r, v)); });
}

// Adds `term(row, v)` over the rows to the one row of `to`.
template <typename Term>
YB_INLINE void AddRows(Rows to, Index rows, Term term) {
  for (int v = 0; v < to.width / kLanes; ++v) {
    Vec total = {};
    for (Index row = 0; row < rows; ++row) total += term(row, v);
    to.Set(0, v, to.Get(0, v) + total);
  }
}

// SiLU, and GELU in its form with tanh, are both z sigmoid(z (linear + cubic z^2)).
struct Activation {
  float linear, cubic;

  YB_INLINE Vec Gate(Vec z) const {
    const Vec power = z * (-kLog2E * linear - kLog2E * cubic * (z * z)), most = Vec{} + 126.f;
    return 1.f / (1.f + PowerOfTwo(most < power ? most : power));
  }
  YB_INLINE Vec Slope(Vec z, Vec gate) const {
    return gate + z * gate * (1.f - gate) * (linear + 3 * cubic * z * z);
  }
};
constexpr Activation kSilu = {1, 0}, kGelu = {1.59576912f, 0.0713548163f};

// The part of a tile that both passes compute.
struct Tile {
  Index size, hidden;
  bool by_token, gates;
  Weights mean, scale, bias, into, into_bias;
  Matrix centred, normed, inner;  // Under layer norm, `centred` has unit variance too.
  float inverse_deviation[kTokens];

  explicit Tile(const Arguments<Floats>& a)
      : size(a.x.dimensions()[1]),
        hidden(a.into_bias.element_count()),
        by_token(!a.mean.element_count()),
        gates(a.factor.element_count()),
        mean(a.mean, 1, size),
        scale(a.scale, 1, size),
        bias(a.bias, 1, size),
        into(a.into, size, hidden),
        into_bias(a.into_bias, 1, hidden),
        centred(kTokens, size),
        normed(kTokens, size),
        inner(kTokens, hidden) {}

  // Each row's mean of `term(row, v, place, count)`, which must be zero beyond the row's end.
  template <typename Term>
  YB_INLINE void RowMeans(float* to, Index rows, Term term) const {
    Vec sums[kTokens] = {};
    Each(rows, size, [&](Index r, int v, Index at, auto n) { sums[r] += term(r, v, at, n); });
    for (Index r = 0; r < kTokens; r += kLanes) {
      Store<kLanes>(to + r, kLanes, Sums<kLanes>(sums + r) / float(size));
    }
  }

  void Compute(const float* x, Index rows) {
    const Rows unit = centred, h = normed, means = mean, scales = scale, biases = bias;
    float middle[kTokens] = {};
    float* inverse = inverse_deviation;
    std::fill_n(inverse, kTokens, 1.f);
    if (by_token) {
      RowMeans(middle, rows, [&](Index, int, Index at, auto n) { return Load<kLanes>(x + at, n); });
      RowMeans(inverse, rows, [&](Index r, int, Index at, auto n) {
        const Vec from_middle = Load<kLanes>(x + at, n) - middle[r],
                  square = from_middle * from_middle;
        return Load<kLanes>(reinterpret_cast<const float*>(&square), n);
      });
      for (Index r = 0; r < kTokens; ++r) inverse[r] = 1 / std::sqrt(inverse[r] + kEpsilon);
    }
    Each(rows, size, [&](Index r, int v, Index at, auto n) {
      const Vec value = (Load<kLanes>(x + at, n) - means.Get(0, v) - middle[r]) * inverse[r];
      unit.Set(r, v, value), h.Set(r, v, value * scales.Get(0, v) + biases.Get(0, v));
    });
    if (hidden) Multiply<false, false>(inner, normed, into, rows, size);
  }
};

ffi::Error Forward(Floats x, Floats mean, Floats scale, Floats bias, Floats factor, Floats into,
                   Floats into_bias, Floats out, Floats out_bias, Result y) {
  const Arguments<Floats> arguments = {x,    mean,      scale, bias,    factor,
                                       into, into_bias, out,   out_bias};
  if (!Fit(arguments) || !AreAlike(*y, x)) return Misfit();
  Tile tile(arguments);
  const Index tokens = x.dimensions()[0], size = tile.size, hidden = tile.hidden;
  const Weights second(out, hidden, size), second_bias(out_bias, 1, size);
  const Rows h = tile.normed, inner = tile.inner, offsets = tile.into_bias, last = second_bias;
  for (Index first = 0; first < tokens; first += kTokens) {
    const Index rows = std::min(kTokens, tokens - first);
    const float* in = x.typed_data() + first * size;
    float* to = y->typed_data() + first * size;
    tile.Compute(in, rows);
    if (!hidden) {
      Each(rows, size,
           [&](Index r, int v, Index at, auto n) { Store<kLanes>(to + at, n, h.Get(r, v)); });
    } else if (tile.gates) {
      const float* mixed = factor.typed_data() + first * size;
      Each(rows, size, [&](Index r, int v, Index at, auto n) {
        FetchAhead(at + kTokens * size, in, mixed, to);
        const Vec z = inner.Get(r, v) + offsets.Get(0, v);
        const Vec gated = Load<kLanes>(mixed + at, n) * z * kSilu.Gate(z);
        Store<kLanes>(to + at, n, Load<kLanes>(in + at, n) + gated);
      });
    } else {
      Each(rows, inner.width, [&](Index r, int v, Index at, auto) {
        FetchAhead(at + kTokens * size, in, to);
        const Vec z = inner.Get(r, v) + offsets.Get(0, v);
        inner.Set(r, v, z * kGelu.Gate(z));
      });
      Multiply<false, false>(h, inner, second, rows, hidden);
      Each(rows, size, [&](Index r, int v, Index at, auto n) {
        Store<kLanes>(to + at, n, Load<kLanes>(in + at, n) + (h.Get(r, v) + last.Get(0, v)));
      });
    }
  }
  return ffi::Error::Success();
}

ffi::Error Backward(Floats x, Floats mean, Floats scale, Floats bias, Floats factor, Floats into,
                    Floats into_bias, Floats out, Floats out_bias, Floats d_y, Result d_x,
                    Result d_mean, Result d_scale, Result d_bias, Result d_factor, Result d_into,
                    Result d_into_bias, Result d_out, Result d_out_bias) {
  const Arguments<Floats> arguments = {x,    mean,      scale, bias,    factor,
                                       into, into_bias, out,   out_bias};
  if (!Fit(arguments) || !AreAlike(d_y, x) || !AreAlike(*d_x, x) || !AreAlike(*d_mean, mean) ||
      !AreAlike(*d_scale, scale) || !AreAlike(*d_bias, bias) || !AreAlike(*d_factor, factor) ||
      !AreAlike(*d_into, into) || !AreAlike(*d_into_bias, into_bias) || !AreAlike(*d_out, out) ||
      !AreAlike(*d_out_bias, out_bias)) {
    return Misfit();
  }
  Tile tile(arguments);
  const Index tokens = x.dimensions()[0], size = tile.size, hidden = tile.hidden;
  const Weights into_transposed(into, hidden, size, true), out_transposed(out, size, hidden, true);
  const Matrix to_scale(1, size), to_bias(1, size), to_into(size, hidden), to_into_bias(1, hidden),
      to_out(hidden, size), to_out_bias(1, size), outer(kTokens, size), middle(kTokens, hidden);
  // `d_h` holds the output's gradient, and then that of the norm's output.
  const Rows d_h = outer, d_inner = middle, inner = tile.inner, offsets = tile.into_bias;
  const Rows unit = tile.centred, scales = tile.scale;
  for (Index first = 0; first < tokens; first += kTokens) {
    const Index rows = std::min(kTokens, tokens - first);
    const float *in = x.typed_data() + first * size, *given = d_y.typed_data() + first * size;
    float* to = d_x->typed_data() + first * size;
    tile.Compute(in, rows);
    Read(d_h, given, rows, size);
    if (hidden && tile.gates) {
      const float* mixed = factor.typed_data() + first * size;
      float* to_mixed = d_factor->typed_data() + first * size;
      Each(rows, size, [&](Index r, int v, Index at, auto n) {
        FetchAhead(at + kTokens * size, in, given, to, mixed, to_mixed);
        const Vec z = inner.Get(r, v) + offsets.Get(0, v), gate = kSilu.Gate(z), d = d_h.Get(r, v);
        d_inner.Set(r, v, d * Load<kLanes>(mixed + at, n) * kSilu.Slope(z, gate));
        Store<kLanes>(to_mixed + at, n, d * z * gate);
      });
    } else if (hidden) {
      Multiply<false, false>(d_inner, d_h, out_transposed, rows, size);
      Each(rows, inner.width, [&](Index r, int v, Index at, auto) {
        FetchAhead(at + kTokens * size, in, given, to);
        const Vec z = inner.Get(r, v) + offsets.Get(0, v), gate = kGelu.Gate(z);
        inner.Set(r, v, z * gate), d_inner.Set(r, v, d_inner.Get(r, v) * kGelu.Slope(z, gate));
      });
      Multiply<true, true>(to_out, inner, d_h, hidden, rows);
      AddRows(to_out_bias, rows, [&](Index r, int v) { return d_h.Get(r, v); });
    }
    if (hidden) {
      Multiply<true, true>(to_into, tile.normed, d_inner, size, rows);
      AddRows(to_into_bias, rows, [&](Index r, int v) { return d_inner.Get(r, v); });
      Multiply<false, false>(d_h, d_inner, into_transposed, rows, hidden);
    }
    AddRows(to_bias, rows, [&](Index r, int v) { return d_h.Get(r, v); });
    AddRows(to_scale, rows, [&](Index r, int v) { return d_h.Get(r, v) * unit.Get(r, v); });
    const auto d_unit = [&](Index r, int v, auto...) { return d_h.Get(r, v) * scales.Get(0, v); };
    float level[kTokens] = {}, along[kTokens] = {};
    if (tile.by_token) {
      tile.RowMeans(level, rows, d_unit);
      tile.RowMeans(along, rows,
                    [&](Index r, int v, auto...) { return d_unit(r, v) * unit.Get(r, v); });
    }
    Each(rows, size, [&](Index r, int v, Index at, auto n) {
      const Vec d =
          (d_unit(r, v) - level[r] - along[r] * unit.Get(r, v)) * tile.inverse_deviation[r];
      Store<kLanes>(to + at, n, hidden ? d + Load<kLanes>(given + at, n) : d);
    });
  }
  Write(d_scale, to_scale, size), Write(d_bias, to_bias, size);
  Write(d_into, to_into, hidden), Write(d_into_bias, to_into_bias, hidden);
  Write(d_out, to_out, size), Write(d_out_bias, to_out_bias, size);
  for (std::size_t c = 0; c < mean.element_count(); ++c) {
    d_mean->typed_data()[c] = -to_bias[0][c] * scales[0][c];
  }
  return ffi::Error::Success();
}

// Each channel's sums of x - centre and of its square, over the tokens that the mask shows.
bool Fit(Floats x, Floats centre, Flags mask, Floats sums, Floats squares) {
  return x.dimensions().size() == 2 && Is(centre, {x.dimensions()[1]}) &&
         IsAbsentOr(mask, {x.dimensions()[0]}) && AreAlike(sums, centre) &&
         AreAlike(squares, centre);
}

ffi::Error MomentsForward(Floats x, Floats centre, Flags mask, Result sums, Result squares) {
  if (!Fit(x, centre, mask, *sums, *squares)) return Misfit();
  const Index tokens = x.dimensions()[0], size = x.dimensions()[1], at_once = 8 * kTokens;
  const bool* shown = DataOrNull(mask);
  float *to_sums = Zeroed(sums), *to_squares = Zeroed(squares);
  for (Index first = 0; first < tokens; first += at_once) {
    ForEachVector<kLanes>(0, size, [&](Index c, auto n) {
      const Vec middle = Load<kLanes>(centre.typed_data() + c, n);
      Vec total = {}, square = {};
      for (Index t = first; t < std::min(first + at_once, tokens); ++t) {
        if (shown && !shown[t]) continue;
        const Vec value = Load<kLanes>(x.typed_data() + t * size + c, n) - middle;
        total += value, square += value * value;
      }
      Add<kLanes>(to_sums + c, n, total), Add<kLanes>(to_squares + c, n, square);
    });
  }
  return ffi::Error::Success();
}

}  // namespace yb::block

YB_EXPORT(block_forward, yb::block::Forward);
YB_EXPORT(block_backward, yb::block::Backward);
YB_EXPORT(moments_forward, yb::block::MomentsForward);
