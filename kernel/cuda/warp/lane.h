// One thread's lane of a pack. It behaves like a GCC vector of one number, which CUDA lacks: a
// comparison gives -1 or 0, and a cast between lanes keeps the bits.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#include "../../core/device.h"

namespace unrolled_qp {

template <typename T>
class OneLane {
  using Mask = OneLane<std::conditional_t<sizeof(T) == sizeof(int64_t), int64_t, int32_t>>;

 public:
  OneLane() = default;
  HOST_DEVICE constexpr OneLane(T value) : value_(value) {}

  template <typename Other>
  DEVICE explicit OneLane(OneLane<Other> bits) {
    static_assert(sizeof bits == sizeof value_);
    memcpy(&value_, &bits, sizeof value_);
  }

  DEVICE explicit operator bool() const { return value_ != 0; }
  DEVICE T& operator[](int) { return value_; }
  DEVICE T operator[](int) const { return value_; }

  DEVICE OneLane operator-() const { return -value_; }
  HOST_DEVICE constexpr OneLane operator~() const { return ~value_; }

#define ARITHMETIC(sign)                                                               \
  DEVICE friend OneLane operator sign(OneLane a, OneLane b) { return a[0] sign b[0]; } \
  DEVICE OneLane& operator sign##=(OneLane other) { return *this = *this sign other; }
#define COMPARISON(sign) \
  DEVICE friend Mask operator sign(OneLane a, OneLane b) { return a[0] sign b[0] ? -1 : 0; }

  // clang-format off
  ARITHMETIC(+) ARITHMETIC(-) ARITHMETIC(*) ARITHMETIC(/)
  ARITHMETIC(&) ARITHMETIC(|) ARITHMETIC(<<) ARITHMETIC(>>)
  COMPARISON(==) COMPARISON(!=) COMPARISON(<) COMPARISON(<=) COMPARISON(>) COMPARISON(>=)

#undef ARITHMETIC
#undef COMPARISON

 private:
      // clang-format on
      T value_;
};

}  // namespace unrolled_qp
