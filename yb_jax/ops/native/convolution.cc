// The short convolution with its bias and SiLU, in one pass. short_convolution.py has the
// definition.
#include "native/vectors.h"

namespace yb::convolution {

constexpr int kTaps = 4, W = kLanes;
using V = Vector<W>;

// The input is (batch, length, channels), and the recent inputs are (batch, kTaps - 1, channels).
struct Problem {
  Index batch, length, channels, backward;
  bool silu;
  const float *x, *taps, *bias, *recent;
  const bool* starts;

  // The rows that a token's taps fall on. Those beyond its document are `nothing`.
  template <typename Number>
  YB_INLINE void Rows(Index example, Index t, bool ahead, Number* tokens, Number* before,
                      Number* nothing, Number** rows) const {
    bool within = true;
    for (int lag = 0; lag < kTaps; ++lag) {
      const Index place = ahead ? t + lag : t - lag, boundary = ahead ? place : place + 1;
      within = within && place < length &&
               !(starts && lag > 0 && boundary >= 0 && starts[example * length + boundary]);
      rows[lag] = !within      ? nothing
                  : place >= 0 ? tokens + (example * length + place) * channels
                               : before + ((example + 1) * (kTaps - 1) + place) * channels;
    }
  }

  // Calls `work(example, t, ahead, first channel, end)` for each token and direction.
  template <typename Work>
  YB_INLINE void ForEachSpan(Work work) const {
    for (Index example = 0; example < batch; ++example) {
      for (Index t = 0; t < length; ++t) {
        work(example, t, false, 0, channels - backward);
        if (backward) work(example, t, true, channels - backward, channels);
      }
    }
  }

  YB_INLINE V Convolved(const float* const* rows, Index c, Index count) const {
    V z = Load<W>(bias + c, count);
    for (int lag = 0; lag < kTaps; ++lag) {
      z += Load<W>(taps + lag * channels + c, count) * Load<W>(rows[lag] + c, count);
    }
    return z;
  }
};

bool Describe(Floats x, Floats taps, Floats bias, Floats recent, Flags starts, Index backward,
              bool silu, Problem& p) {
  const auto shape = x.dimensions();
  if (shape.size() != 3) return false;
  p = {shape[0],
       shape[1],
       shape[2],
       backward,
       silu,
       x.typed_data(),
       taps.typed_data(),
       bias.typed_data(),
       recent.typed_data(),
       DataOrNull(starts)};
  return 0 <= backward && backward <= p.channels && Is(taps, {kTaps, p.channels}) &&
         Is(bias, {p.channels}) && Is(recent, {p.batch, kTaps - 1, p.channels}) &&
         IsAbsentOr(starts, {p.batch, p.length});
}

ffi::Error Misfit() { return ffi::Error::InvalidArgument("The convolution's shapes disagree."); }

ffi::Error Forward(Floats x, Floats taps, Floats bias, Floats recent, Flags starts, Index backward,
                   bool silu, Result y) {
  Problem found;
  if (!Describe(x, taps, bias, recent, starts, backward, silu, found) || !AreAlike(*y, x)) {
    return Misfit();
  }
  const Problem p = found;
  const std::vector<float> zeros(p.channels);
  p.ForEachSpan([&](Index example, Index t, bool ahead, Index first, Index end) {
    const float* rows[kTaps];
    p.Rows(example, t, ahead, p.x, p.recent, zeros.data(), rows);
    float* out = y->typed_data() + (example * p.length + t) * p.channels;
    ForEachVector<W>(first, end, [&](Index c, auto count) {
      const V z = p.Convolved(rows, c, count);
      Store<W>(out + c, count, p.silu ? z * Sigmoid<W>(z) : z);
    });
  });
  return ffi::Error::Success();
}

ffi::Error Backward(Floats x, Floats taps, Floats bias, Floats recent, Flags starts, Floats d_y,
                    Index backward, bool silu, Result d_x, Result d_taps, Result d_bias,
                    Result d_recent) {
  Problem found;
  if (!Describe(x, taps, bias, recent, starts, backward, silu, found) || !AreAlike(d_y, x) ||
      !AreAlike(*d_x, x) || !AreAlike(*d_taps, taps) || !AreAlike(*d_bias, bias) ||
      !AreAlike(*d_recent, recent)) {
    return Misfit();
  }
  const Problem p = found;
  const std::vector<float> zeros(p.channels);
  std::vector<float> discarded(p.channels);
  float *to_x = Zeroed(d_x), *to_taps = Zeroed(d_taps), *to_bias = Zeroed(d_bias);
  float* to_recent = Zeroed(d_recent);
  p.ForEachSpan([&](Index example, Index t, bool ahead, Index first, Index end) {
    const float* rows[kTaps];
    float* to_rows[kTaps];
    p.Rows(example, t, ahead, p.x, p.recent, zeros.data(), rows);
    p.Rows(example, t, ahead, to_x, to_recent, discarded.data(), to_rows);
    const float* given = d_y.typed_data() + (example * p.length + t) * p.channels;
    ForEachVector<W>(first, end, [&](Index c, auto count) {
      V d_z = Load<W>(given + c, count);
      if (p.silu) {
        const V z = p.Convolved(rows, c, count), gate = Sigmoid<W>(z);
        d_z *= gate * (1.f + z * (1.f - gate));
      }
      Add<W>(to_bias + c, count, d_z);
      for (int lag = 0; lag < kTaps; ++lag) {
        Add<W>(to_taps + lag * p.channels + c, count, d_z * Load<W>(rows[lag] + c, count));
        Add<W>(to_rows[lag] + c, count, d_z * Load<W>(p.taps + lag * p.channels + c, count));
      }
    });
  });
  return ffi::Error::Success();
}

}  // namespace yb::convolution

YB_EXPORT(convolution_forward, yb::convolution::Forward);
YB_EXPORT(convolution_backward, yb::convolution::Backward);
