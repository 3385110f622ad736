// A circular convolution by FFT, one example at a time, so that its spectrum stays in the cache.
// A lane is a pair of channels, transformed as one complex signal. ring.py has the definition.
#include <cmath>
#include <map>

#include "native/tiles.h"

namespace yb::ring {

struct alignas(sizeof(Vec)) Complex {
  Vec re, im;

  YB_INLINE Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
  YB_INLINE Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
  YB_INLINE Complex operator*(float factor) const { return {re * factor, im * factor}; }
  YB_INLINE Complex operator*(Complex z) const { return Times(z.re, z.im); }
  template <typename Part>
  YB_INLINE Complex Times(Part a, Part b) const {
    return {re * a - im * b, re * b + im * a};
  }
  YB_INLINE Complex TimesI() const { return {-im, re}; }
  YB_INLINE Complex Conjugate() const { return {re, -im}; }
};

// Cooley-Tukey in place. The forward transform leaves frequency k at `places[k]`.
struct Plan {
  Index size;
  std::vector<float> cosines, sines;
  std::vector<Index> places;

  static int RadixOf(Index n) {
    for (int radix : {4, 2, 3, 5, 7}) {
      if (n % radix == 0) return radix;
    }
    return 0;
  }

  explicit Plan(Index size) : size(size), places(size) {
    for (Index k = 0; k < size; ++k) {
      cosines.push_back(std::cos(2 * M_PI * k / size)),
          sines.push_back(std::sin(2 * M_PI * k / size));
      for (Index n = size, rest = k; const int radix = RadixOf(n); rest /= radix) {
        places[k] += rest % radix * (n /= radix);
      }
    }
  }

  // The DFT of R values, whose exponent has this sign.
  template <int R, int Sign>
  YB_INLINE void Butterfly(const Complex* a, Complex* to) const {
    if constexpr (R == 2) {
      to[0] = a[0] + a[1], to[1] = a[0] - a[1];
    } else if constexpr (R == 4) {
      const Complex even = a[0] - a[2], odd = (a[1] - a[3]).TimesI();
      to[0] = (a[0] + a[2]) + (a[1] + a[3]), to[2] = (a[0] + a[2]) - (a[1] + a[3]);
      to[2 - Sign] = even + odd, to[2 + Sign] = even - odd;
    } else {
#pragma GCC unroll 4
      for (int k = 0; k <= R / 2; ++k) {
        Complex even = a[0], odd = {};
#pragma GCC unroll 4
        for (int r = 1; r <= R / 2; ++r) {
          even = even + (a[r] + a[R - r]) * cosines[k * r % R * (size / R)];
          odd = odd + (a[r] - a[R - r]) * (Sign * sines[k * r % R * (size / R)]);
        }
        to[k] = even + odd.TimesI(), to[(R - k) % R] = even - odd.TimesI();
      }
    }
  }

  template <int R, int Sign>
  void Stage(Complex* z, Index n) const {
    const Index part = n / R, step = size / n;
    for (int r = 0; Sign > 0 && part > 1 && r < R; ++r) Transform<Sign>(z + r * part, part);
    for (Index j = 0; j < part; ++j) {
      const auto turned = [&](Complex value, int r) {
        return r && part > 1 ? value.Times(cosines[j * r * step], Sign * sines[j * r * step])
                             : value;
      };
      Complex a[R], b[R];
#pragma GCC unroll 7
      for (int r = 0; r < R; ++r) a[r] = Sign > 0 ? turned(z[j + r * part], r) : z[j + r * part];
      Butterfly<R, Sign>(a, b);
#pragma GCC unroll 7
      for (int r = 0; r < R; ++r) z[j + r * part] = Sign < 0 ? turned(b[r], r) : b[r];
    }
    for (int r = 0; Sign < 0 && part > 1 && r < R; ++r) Transform<Sign>(z + r * part, part);
  }

  // Forward for a sign of -1. For 1 it is the inverse, times `n`.
  template <int Sign>
  void Transform(Complex* z, Index n) const {
    const int radix = RadixOf(n);
    if (radix == 4) Stage<4, Sign>(z, n);
    if (radix == 2) Stage<2, Sign>(z, n);
    if (radix == 3) Stage<3, Sign>(z, n);
    if (radix == 5) Stage<5, Sign>(z, n);
    if (radix == 7) Stage<7, Sign>(z, n);
  }
};

// A value for the first channel of each pair, and one for the second.
struct Pair {
  Complex first, second;
};

// The pairs from channel `c` on, as many as a vector holds. `x` is (batch, length, channels), and
// a response is (frequencies, real and imaginary part, channels).
struct Lane {
  const Plan& plan;
  Index length, pairs, c;

  YB_INLINE Vec Get(const float* row, int half) const {
    return Load<kLanes>(row + half * pairs + c, pairs - c);
  }
  YB_INLINE Pair Response(const float* from, Index k) const {
    if (!from) return Pair();
    from += 4 * pairs * k;
    return {{Get(from, 0), Get(from, 2)}, {Get(from, 1), Get(from, 3)}};
  }
  YB_INLINE void AddResponse(float* to, Index k, Pair value) const {
    int half = 0;
    for (Vec part : {value.first.re, value.second.re, value.first.im, value.second.im}) {
      Add<kLanes>(to + (4 * k + half++) * pairs + c, pairs - c, part);
    }
  }
  void Analyse(const float* x, Complex* z) const {
    for (Index t = 0; t < length; ++t, x += 2 * pairs) z[t] = {Get(x, 0), Get(x, 1)};
    std::fill(z + length, z + plan.size, Complex{});
    plan.Transform<-1>(z, plan.size);
  }
  void Synthesise(Complex* z, float* y) const {
    plan.Transform<1>(z, plan.size);
    for (Index t = 0; t < length; ++t, y += 2 * pairs) {
      Store<kLanes>(y + c, pairs - c, z[t].re), Store<kLanes>(y + pairs + c, pairs - c, z[t].im);
    }
  }
  // The two real channels' own spectra at frequency k, times `factor`.
  YB_INLINE Pair Split(const Complex* z, Index k, float factor) const {
    const Complex a = z[plan.places[k]], b = z[plan.places[k ? plan.size - k : 0]].Conjugate();
    return {(a + b) * (factor / 2), (b - a).TimesI() * (factor / 2)};
  }
  YB_INLINE void Join(Complex* z, Index k, Pair y) const {
    if (k == 0 || 2 * k == plan.size) y.first.im = y.second.im = Vec{};
    z[plan.places[k]] = y.first + y.second.TimesI();
    z[plan.places[k ? plan.size - k : 0]] = y.first.Conjugate() + y.second.Conjugate().TimesI();
  }
};

// Calls `work(lane, offset of the example, room for two spectra)`, unless the shapes disagree.
template <typename Work>
ffi::Error Each(Floats x, Floats direct, Floats cross, Index size, bool fits, Work work) {
  const auto shape = x.dimensions();
  Index rest = std::max<Index>(size, 1);
  while (const int radix = Plan::RadixOf(rest)) rest /= radix;
  if (!fits || rest != 1 || shape.size() != 3 || shape[1] > size || shape[2] % 2 ||
      !Is(direct, {size / 2 + 1, 2, shape[2]}) || !IsAbsentOr(cross, {size / 2 + 1, 2, shape[2]})) {
    return ffi::Error::InvalidArgument("A ring's shapes disagree.");
  }
  thread_local std::map<Index, Plan> plans;
  thread_local std::vector<Complex> room;
  room.resize(std::max<std::size_t>(room.size(), 2 * size));
  const Plan& plan = plans.try_emplace(size, size).first->second;
  for (Index c = 0; c < shape[2] / 2; c += kLanes) {
    for (Index n = 0; n < shape[0]; ++n) {
      work(Lane{plan, shape[1], shape[2] / 2, c}, n * shape[1] * shape[2], room.data());
    }
  }
  return ffi::Error::Success();
}

ffi::Error Forward(Floats x, Floats direct, Floats cross, Wholes size, Result y) {
  const float *own = direct.typed_data(), *other = DataOrNull(cross);
  const Index n = *size.typed_data();
  return Each(x, direct, cross, n, AreAlike(*y, x), [&](const Lane lane, Index at, Complex* z) {
    lane.Analyse(x.typed_data() + at, z);
    for (Index k = 0; k <= n / 2; ++k) {
      const auto [a, b] = lane.Split(z, k, 1.f / n);
      const Pair d = lane.Response(own, k), e = lane.Response(other, k);
      lane.Join(z, k, {d.first * a - e.first * b, d.second * b + e.second * a});
    }
    lane.Synthesise(z, y->typed_data() + at);
  });
}

ffi::Error Backward(Floats x, Floats direct, Floats cross, Wholes size, Floats d_y, Result d_x,
                    Result d_direct, Result d_cross) {
  const float *own = direct.typed_data(), *other = DataOrNull(cross);
  float *to_own = Zeroed(d_direct), *to_other = Zeroed(d_cross);
  const Index n = *size.typed_data();
  const bool fits = AreAlike(d_y, x) && AreAlike(*d_x, x) && AreAlike(*d_direct, direct) &&
                    AreAlike(*d_cross, cross);
  return Each(x, direct, cross, n, fits, [&](const Lane lane, Index at, Complex* z) {
    lane.Analyse(d_y.typed_data() + at, z), lane.Analyse(x.typed_data() + at, z + n);
    for (Index k = 0; k <= n / 2; ++k) {
      const auto [g, h] = lane.Split(z, k, 1.f / n);
      // A frequency stands for its mirror image too, unless it is its own.
      const auto [a, b] = lane.Split(z + n, k, k == 0 || 2 * k == n ? 1 : 2);
      const Pair d = lane.Response(own, k), e = lane.Response(other, k);
      lane.AddResponse(to_own, k, {g * a.Conjugate(), h * b.Conjugate()});
      if (other) lane.AddResponse(to_other, k, {g * b.Conjugate() * -1.f, h * a.Conjugate()});
      lane.Join(z, k,
                {g * d.first.Conjugate() + h * e.second.Conjugate(),
                 h * d.second.Conjugate() - g * e.first.Conjugate()});
    }
    lane.Synthesise(z, d_x->typed_data() + at);
  });
}

}  // namespace yb::ring

YB_EXPORT(ring_forward, yb::ring::Forward);
YB_EXPORT(ring_backward, yb::ring::Backward);
