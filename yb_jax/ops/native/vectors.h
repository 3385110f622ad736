// Portable vectors of floats, and the checks of shapes that all the kernels share.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <type_traits>
#include <utility>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace yb {

namespace ffi = xla::ffi;
using Index = std::int64_t;
using Floats = ffi::Buffer<ffi::F32>;
using Flags = ffi::Buffer<ffi::PRED>;
using Wholes = ffi::Buffer<ffi::S32>;
using Result = ffi::ResultBuffer<ffi::F32>;

#define YB_INLINE inline __attribute__((always_inline))
#define YB_EXPORT(name, function) \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(yb_jax_##name, function, yb::BindingOf(function))

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif
constexpr int kHalf = std::max(kLanes / 2, 4);

template <int W>
struct Lanes {
  typedef float Real __attribute__((vector_size(4 * W)));
  typedef std::int32_t Whole __attribute__((vector_size(4 * W)));
};
template <int W>
using Vector = typename Lanes<W>::Real;

// The first `count` floats, and zeros in any lanes beyond them.
template <int W>
YB_INLINE Vector<W> Load(const float* from, Index count) {
  if (count >= W) {
    Vector<W> whole;
    std::memcpy(&whole, from, sizeof whole);
    return whole;
  }
  Vector<W> part = {};
  if (count > 0) std::memcpy(&part, from, count * sizeof(float));
  return part;
}

template <int W>
YB_INLINE void Store(float* to, Index count, Vector<W> value) {
  if (count >= W) {
    std::memcpy(to, &value, sizeof value);
  } else if (count > 0) {
    const Vector<W> part = value;
    std::memcpy(to, &part, count * sizeof(float));
  }
}

template <int W>
YB_INLINE void Add(float* to, Index count, Vector<W> value) {
  Store<W>(to, count, Load<W>(to, count) + value);
}

// Calls `work(channel, count)` for each vector. The count of a whole one is a constant.
template <int W, typename Work>
YB_INLINE void ForEachVector(Index first, Index end, Work work) {
  for (; first + W <= end; first += W) work(first, std::integral_constant<Index, W>());
  if (first < end) work(first, end - first);
}

// Neighbouring lanes added in pairs: those of `a`, and then those of `b`.
template <int W, int... Lane>
YB_INLINE Vector<W> AddPairs(Vector<W> a, Vector<W> b, std::integer_sequence<int, Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (2 * Lane)...) +
         __builtin_shufflevector(a, b, (2 * Lane + 1)...);
#else
  const typename Lanes<W>::Whole even = {(2 * Lane)...};
  return __builtin_shuffle(a, b, even) + __builtin_shuffle(a, b, even + 1);
#endif
}

// Lane i is the sum of `rows[i]`, for W rows. That takes far fewer shuffles than W separate sums.
template <int W, int Rows = W>
YB_INLINE Vector<W> Sums(const Vector<W>* rows) {
  if constexpr (Rows == 1) {
    return *rows;
  } else {
    return AddPairs<W>(Sums<W, Rows / 2>(rows), Sums<W, Rows / 2>(rows + Rows / 2),
                       std::make_integer_sequence<int, W>());
  }
}

template <int W>
YB_INLINE float Sum(Vector<W> value) {
  if constexpr (W == 4) {
    return (value[0] + value[2]) + (value[1] + value[3]);
  } else {
    Vector<W / 2> halves[2];
    std::memcpy(halves, &value, sizeof value);
    return Sum<W / 2>(halves[0] + halves[1]);
  }
}

template <int W>
YB_INLINE Vector<W> Exp(Vector<W> z) {
  using Whole = typename Lanes<W>::Whole;
  const Vector<W> most = Vector<W>{} + 87.f;  // Beyond it, the exponential is no normal float.
  const Vector<W> x = z > most ? most : z < -most ? -most : z;
  // exp(x) = 2^n exp(r). Adding 1.5 * 2^23 rounds to a whole number, held in the lowest bits.
  const Vector<W> shifted = x * 1.44269504f + 12582912.f, n = shifted - 12582912.f;
  const Vector<W> r = x - n * 0.693359375f + n * 2.12194440e-4f;
  Vector<W> series = r * (1.f / 5040) + 1.f / 720;
  for (float term : {1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f}) series = series * r + term;
  const Whole power = (((Whole)shifted + 127) & 255) << 23;
  return series * (Vector<W>)power;
}

template <int W>
YB_INLINE Vector<W> Sigmoid(Vector<W> z) {
  return 1.f / (1.f + Exp<W>(-z));
}

// Binds each parameter of a handler by its type. Its attributes are `backward` and `silu`.
template <typename Binding, typename Last>
auto Bound(Binding&& binding, Last*) {
  if constexpr (std::is_same_v<Last, Index>) {
    return std::move(binding).template Attr<Index>("backward");
  } else if constexpr (std::is_same_v<Last, bool>) {
    return std::move(binding).template Attr<bool>("silu");
  } else if constexpr (std::is_same_v<Last, Result>) {
    return std::move(binding).template Ret<Floats>();
  } else {
    return std::move(binding).template Arg<Last>();
  }
}
template <typename Binding, typename First, typename Second, typename... Rest>
auto Bound(Binding&& binding, First* first, Second* second, Rest*... rest) {
  return Bound(Bound(std::move(binding), first), second, rest...);
}
template <typename... Parameters>
auto BindingOf(ffi::Error (&)(Parameters...)) {
  return Bound(ffi::Ffi::Bind(), static_cast<Parameters*>(nullptr)...);
}

template <typename Buffer>
bool Is(const Buffer& buffer, std::initializer_list<Index> shape) {
  const auto found = buffer.dimensions();
  return std::equal(found.begin(), found.end(), shape.begin(), shape.end());
}

// An argument that is left out comes as an array of the shape (0,).
template <typename Buffer>
bool IsAbsentOr(const Buffer& buffer, std::initializer_list<Index> shape) {
  return Is(buffer, {0}) || Is(buffer, shape);
}

inline bool AreAlike(const Floats& a, const Floats& b) {
  const auto first = a.dimensions(), second = b.dimensions();
  return std::equal(first.begin(), first.end(), second.begin(), second.end());
}

template <typename Buffer>
auto* DataOrNull(const Buffer& buffer) {
  return buffer.element_count() ? buffer.typed_data() : nullptr;
}

inline float* Zeroed(Result& result) {
  std::fill_n(result->typed_data(), result->element_count(), 0.f);
  return DataOrNull(*result);
}

}  // namespace yb
