// Scalings of short rows by their own length. pointwise.py and keyed_sweeps.py have the
// definitions.
#include <cmath>

#include "native/vectors.h"

namespace yb::norms {

constexpr float kShortest = 1e-12f;  // Added to a direction's squared length.

// Calls `work` with the lanes that suit rows of this size, as a constant.
template <typename Work>
ffi::Error WithLanes(Index size, Work work) {
  if (size % kLanes && size % kHalf == 0) {
    work(std::integral_constant<int, kHalf>());
  } else {
    work(std::integral_constant<int, kLanes>());
  }
  return ffi::Error::Success();
}

template <int W>
YB_INLINE float Dot(const float* a, const float* b, Index size) {
  Vector<W> total = {};
  ForEachVector<W>(0, size,
                   [&](Index c, auto n) { total += Load<W>(a + c, n) * Load<W>(b + c, n); });
  return Sum<W>(total);
}

ffi::Error Misfit() { return ffi::Error::InvalidArgument("A norm's shapes disagree."); }

// y = x scale / sqrt(mean(x^2) + epsilon), for x of (rows, size).
bool Fit(Floats x, Floats scale, Floats epsilon) {
  return x.dimensions().size() == 2 && Is(scale, {x.dimensions()[1]}) && Is(epsilon, {});
}

ffi::Error Forward(Floats x, Floats scale, Floats epsilon, Result y) {
  if (!Fit(x, scale, epsilon) || !AreAlike(*y, x)) return Misfit();
  const Index rows = x.dimensions()[0], size = x.dimensions()[1];
  const float *weights = scale.typed_data(), least = *epsilon.typed_data(), share = 1.f / size;
  return WithLanes(size, [&](auto lanes) {
    constexpr int W = lanes;
    const float* in = x.typed_data();
    float* out = y->typed_data();
    for (Index row = 0; row < rows; ++row, in += size, out += size) {
      const float factor = 1 / std::sqrt(share * Dot<W>(in, in, size) + least);
      ForEachVector<W>(0, size, [&](Index c, auto n) {
        Store<W>(out + c, n, factor * Load<W>(in + c, n) * Load<W>(weights + c, n));
      });
    }
  });
}

ffi::Error Backward(Floats x, Floats scale, Floats epsilon, Floats d_y, Result d_x, Result d_scale,
                    Result d_epsilon) {
  if (!Fit(x, scale, epsilon) || !AreAlike(d_y, x) || !AreAlike(*d_x, x) ||
      !AreAlike(*d_scale, scale) || !AreAlike(*d_epsilon, epsilon)) {
    return Misfit();
  }
  const Index rows = x.dimensions()[0], size = x.dimensions()[1];
  const float *weights = scale.typed_data(), least = *epsilon.typed_data(), share = 1.f / size;
  float* to_scale = Zeroed(d_scale);
  Zeroed(d_epsilon);  // It is a constant.
  return WithLanes(size, [&](auto lanes) {
    constexpr int W = lanes;
    const float *in = x.typed_data(), *given = d_y.typed_data();
    float* out = d_x->typed_data();
    for (Index row = 0; row < rows; ++row, in += size, given += size, out += size) {
      const float factor = 1 / std::sqrt(share * Dot<W>(in, in, size) + least);
      Vector<W> along = {};
      ForEachVector<W>(0, size, [&](Index c, auto n) {
        const Vector<W> term = factor * Load<W>(in + c, n) * Load<W>(given + c, n);
        Add<W>(to_scale + c, n, term);
        along += term * Load<W>(weights + c, n);
      });
      const float inwards = share * factor * Sum<W>(along);
      ForEachVector<W>(0, size, [&](Index c, auto n) {
        const Vector<W> d_unit = Load<W>(given + c, n) * Load<W>(weights + c, n);
        Store<W>(out + c, n, factor * (d_unit - inwards * Load<W>(in + c, n)));
      });
    }
  });
}

// The key is `length * inverse * direction`, where `inverse` normalises the direction.
struct Angle {
  float inverse, fullness, cosine;  // `fullness` is the normalised direction's squared length.

  YB_INLINE Angle(float square, float length)
      : inverse(1 / std::sqrt(square + kShortest)),
        fullness(square * inverse * inverse),
        cosine(1 / std::sqrt(1 + length * length * fullness)) {}
};

bool Fit(Floats direction, Floats length) {
  return direction.dimensions().size() == 2 && Is(length, {direction.dimensions()[0], 1});
}

ffi::Error AnglesForward(Floats direction, Floats length, Result sine, Result cosine) {
  if (!Fit(direction, length) || !AreAlike(*sine, direction) || !AreAlike(*cosine, length)) {
    return Misfit();
  }
  const Index rows = direction.dimensions()[0], size = direction.dimensions()[1];
  return WithLanes(size, [&](auto lanes) {
    constexpr int W = lanes;
    const float *in = direction.typed_data(), *lengths = length.typed_data();
    float *out = sine->typed_data(), *cosines = cosine->typed_data();
    for (Index row = 0; row < rows; ++row, in += size, out += size) {
      const Angle angle(Dot<W>(in, in, size), lengths[row]);
      const float factor = lengths[row] * angle.cosine * angle.inverse;
      cosines[row] = angle.cosine;
      ForEachVector<W>(0, size,
                       [&](Index c, auto n) { Store<W>(out + c, n, factor * Load<W>(in + c, n)); });
    }
  });
}

ffi::Error AnglesBackward(Floats direction, Floats length, Floats d_sine, Floats d_cosine,
                          Result d_direction, Result d_length) {
  if (!Fit(direction, length) || !AreAlike(d_sine, direction) || !AreAlike(d_cosine, length) ||
      !AreAlike(*d_direction, direction) || !AreAlike(*d_length, length)) {
    return Misfit();
  }
  const Index rows = direction.dimensions()[0], size = direction.dimensions()[1];
  return WithLanes(size, [&](auto lanes) {
    constexpr int W = lanes;
    const float *in = direction.typed_data(), *given = d_sine.typed_data();
    const float *lengths = length.typed_data(), *d_cosines = d_cosine.typed_data();
    float *out = d_direction->typed_data(), *to_length = d_length->typed_data();
    for (Index row = 0; row < rows; ++row, in += size, given += size, out += size) {
      const float m = lengths[row];
      const Angle a(Dot<W>(in, in, size), m);
      const float along = a.inverse * Dot<W>(in, given, size), sine = m * a.cosine;
      // Written in the sine, so that a long key cancels nothing.
      const float d_turn = a.cosine * d_cosines[row] + sine * along;
      to_length[row] =
          a.cosine * a.cosine * (a.cosine * along - sine * a.fullness * d_cosines[row]);
      const float emptiness = kShortest * a.inverse * a.inverse;
      const float inwards = (sine * along + sine * sine * emptiness * d_turn) * a.inverse;
      ForEachVector<W>(0, size, [&](Index c, auto n) {
        Store<W>(out + c, n,
                 a.inverse * (sine * Load<W>(given + c, n) - inwards * Load<W>(in + c, n)));
      });
    }
  });
}

}  // namespace yb::norms

YB_EXPORT(norm_forward, yb::norms::Forward);
YB_EXPORT(norm_backward, yb::norms::Backward);
YB_EXPORT(angles_forward, yb::norms::AnglesForward);
YB_EXPORT(angles_backward, yb::norms::AnglesBackward);
