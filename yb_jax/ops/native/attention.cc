// Softmax attention on tiles that fit the first cache, after FlashAttention (Dao et al., 2022).
// softmax_attention.py has the definition. A lane is a query, so nothing is summed across lanes.
#include <cmath>

#include "native/tiles.h"

namespace yb::attention {

constexpr int kVectors = 6;
constexpr Index kQueries = kVectors * kLanes, kKeys = 64;  // A tile of scores.

// Calls `work(row, v)` for each vector in the first rows of a tile.
template <typename Work>
YB_INLINE void Each(Index rows, Work work) {
  for (Index row = 0; row < rows; ++row) {
#pragma GCC unroll 6
    for (int v = 0; v < kVectors; ++v) work(row, v);
  }
}

// A tile's tokens as rows, and as columns times `scale`. Zeros follow the last of them.
struct Tokens {
  Index size;
  Matrix rows, columns;

  Tokens(Index size, Index wide) : size(size), rows(kQueries, wide), columns(wide, kQueries) {}
  void Read(const float* from, Index count, float scale = 1) {
    for (Index i = 0; i < kQueries; ++i) {
      for (Index c = 0; c < size; ++c)
        columns[c][i] = scale * (rows[i][c] = i < count ? *from++ : 0);
    }
  }
  void Write(float* to, Index count) const {
    for (Index i = 0; i < count; ++i) {
      for (Index c = 0; c < size; ++c) *to++ = columns[c][i];
    }
  }
};

// One head of one example at a time. It holds only the keys that the mask shows.
struct Head {
  Index length, size, wide;
  bool causal;
  std::vector<Index> places;
  Matrix keys, values, scores;
  Tokens queries, result;

  Head(Floats query, Flags looks_back)
      : length(query.dimensions()[2]),
        size(query.dimensions()[3]),
        wide(Padded(size, std::max<Index>(kLanes, kRows))),
        causal(*looks_back.typed_data()),
        keys(length, wide),
        values(length, wide),
        scores(kKeys, kQueries),
        queries(size, wide),
        result(size, wide) {}

  // Takes up head `n` of all the examples' heads.
  void Read(Floats key, Floats value, Flags mask, Index n) {
    const bool* shown = DataOrNull(mask);
    places.clear();
    for (Index j = 0; j < length; ++j) {
      if (shown && !shown[n / key.dimensions()[1] * length + j]) continue;
      std::copy_n(key.typed_data() + (n * length + j) * size, size, keys[places.size()]);
      std::copy_n(value.typed_data() + (n * length + j) * size, size, values[places.size()]);
      places.push_back(j);
    }
  }

  // Calls `work(first key, keys)` with each tile of `scores`, in base 2, of `count` queries.
  template <typename Work>
  YB_INLINE void Score(const float* query, Index first, Index count, Work work) {
    const Index end = causal ? first + count : length;
    const Index seen = std::lower_bound(places.begin(), places.end(), end) - places.begin();
    queries.Read(query, count, 1.44269504f);
    result.columns.Clear();
    for (Index j = 0; j < seen; j += kKeys) {
      const Index rows = std::min(kKeys, seen - j);
      Multiply<false, false>(scores, keys.From(j), queries.columns, rows, size);
      for (Index row = rows - 1; causal && row >= 0 && places[j + row] > first; --row) {
        std::fill_n(scores[row], places[j + row] - first, -INFINITY);
      }
      work(j, rows);
    }
  }
};

// Queries, keys and values are (batch, heads, length, size), and the mask is (batch, length).
// `norm` is the logarithm of each query's normaliser.
bool Fit(Floats query, Floats key, Floats value, Flags mask, Flags causal, Floats y, Floats norm) {
  const auto shape = query.dimensions();
  return shape.size() == 4 && AreAlike(key, query) && AreAlike(value, query) &&
         IsAbsentOr(mask, {shape[0], shape[2]}) && Is(causal, {}) && AreAlike(y, query) &&
         Is(norm, {shape[0], shape[1], shape[2]});
}

ffi::Error Misfit() { return ffi::Error::InvalidArgument("Attention's shapes disagree."); }

ffi::Error Forward(Floats query, Floats key, Floats value, Flags mask, Flags causal, Result y,
                   Result norm) {
  if (!Fit(query, key, value, mask, causal, *y, *norm)) return Misfit();
  Head head(query, causal);
  const Rows scores = head.scores, sums = head.result.columns;
  for (Index n = 0; n < query.dimensions()[0] * query.dimensions()[1]; ++n) {
    head.Read(key, value, mask, n);
    for (Index first = 0; first < head.length; first += kQueries) {
      const Index token = n * head.length + first, count = std::min(kQueries, head.length - first);
      Vec peak[kVectors], total[kVectors] = {};
      for (Vec& lanes : peak) lanes = Vec{} - 1e30f;
      head.Score(query.typed_data() + token * head.size, first, count, [&](Index j, Index rows) {
        Vec top[kVectors], fade[kVectors], more[kVectors] = {};
        std::copy_n(peak, kVectors, top);
        Each(rows, [&](Index r, int v) {
          const Vec score = scores.Get(r, v);
          top[v] = score > top[v] ? score : top[v];
        });
        Each(rows, [&](Index r, int v) {
          const Vec weight = PowerOfTwo(scores.Get(r, v) - top[v]);
          scores.Set(r, v, weight), more[v] += weight;
        });
        for (int v = 0; v < kVectors; ++v) {
          fade[v] = PowerOfTwo(peak[v] - top[v]);
          peak[v] = top[v], total[v] = fade[v] * total[v] + more[v];
        }
        Each(head.size, [&](Index c, int v) { sums.Set(c, v, fade[v] * sums.Get(c, v)); });
        Multiply<true, true>(sums, head.values.From(j), scores, head.size, rows);
      });
      for (Vec& lanes : total) lanes = lanes == 0 ? lanes + 1 : lanes;  // It saw no key.
      Each(head.size, [&](Index c, int v) { sums.Set(c, v, sums.Get(c, v) / total[v]); });
      head.result.Write(y->typed_data() + token * head.size, count);
      for (Index i = 0; i < count; ++i) {
        const Index v = i / kLanes, lane = i % kLanes;
        norm->typed_data()[token + i] = peak[v][lane] + std::log2(total[v][lane]);
      }
    }
  }
  return ffi::Error::Success();
}

ffi::Error Backward(Floats query, Floats key, Floats value, Flags mask, Flags causal, Floats y,
                    Floats norm, Floats d_y, Result d_query, Result d_key, Result d_value) {
  if (!Fit(query, key, value, mask, causal, y, norm) || !AreAlike(d_y, query) ||
      !AreAlike(*d_query, query) || !AreAlike(*d_key, query) || !AreAlike(*d_value, query)) {
    return Misfit();
  }
  Head head(query, causal);
  const Index length = head.length, size = head.size;
  Matrix d_tile(kKeys, kQueries), d_keys(length, head.wide), d_values(length, head.wide);
  const Rows weights = head.scores, d_scores = d_tile;
  Tokens given(size, head.wide);
  float *to_key = Zeroed(d_key), *to_value = Zeroed(d_value);
  for (Index n = 0; n < query.dimensions()[0] * query.dimensions()[1]; ++n) {
    head.Read(key, value, mask, n);
    d_keys.Clear(), d_values.Clear();
    for (Index first = 0; first < length; first += kQueries) {
      const Index token = n * length + first, count = std::min(kQueries, length - first);
      given.Read(d_y.typed_data() + token * size, count);
      Vec norms[kVectors], mean[kVectors] = {};  // `mean` is that of the weights' gradients.
      for (Index v = 0; v < kVectors; ++v) {
        const Index at = std::min(v * kLanes, count);
        norms[v] = Load<kLanes>(norm.typed_data() + token + at, count - at);
      }
      head.result.Read(y.typed_data() + token * size, count);
      Each(size, [&](Index c, int v) {
        mean[v] += given.columns.Get(c, v) * head.result.columns.Get(c, v);
      });
      head.Score(query.typed_data() + token * size, first, count, [&](Index j, Index rows) {
        Multiply<false, false>(d_scores, head.values.From(j), given.columns, rows, size);
        Each(rows, [&](Index r, int v) {
          const Vec weight = PowerOfTwo(weights.Get(r, v) - norms[v]);
          weights.Set(r, v, weight), d_scores.Set(r, v, weight * (d_scores.Get(r, v) - mean[v]));
        });
        for (Rows tile : {weights, d_scores}) std::fill(tile[rows], tile[Padded(rows, kRows)], 0.f);
        Multiply<false, true>(d_values.From(j), weights, given.rows, rows, count);
        Multiply<false, true>(d_keys.From(j), d_scores, head.queries.rows, rows, count);
        Multiply<true, true>(head.result.columns, head.keys.From(j), d_scores, size, rows);
      });
      head.result.Write(d_query->typed_data() + token * size, count);
    }
    for (std::size_t j = 0; j < head.places.size(); ++j) {
      std::copy_n(d_keys[j], size, to_key + (n * length + head.places[j]) * size);
      std::copy_n(d_values[j], size, to_value + (n * length + head.places[j]) * size);
    }
  }
  return ffi::Error::Success();
}

}  // namespace yb::attention

YB_EXPORT(attention_forward, yb::attention::Forward);
YB_EXPORT(attention_backward, yb::attention::Backward);
