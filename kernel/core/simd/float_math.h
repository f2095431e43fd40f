// Elementary functions on whole vectors of floats, which the standard library lacks.
#pragma once

#include "pack.h"

namespace unrolled_qp {
namespace {

constexpr int kFloats = kWidth == 1 ? 1 : sizeof(Pack) / sizeof(float);
using Floats = Lanes<float, kFloats>;
using Bits = Lanes<int32_t, kFloats>;

constexpr float kLog2 = 0.693147180560f;

// To within 0.06, read off the bits of a positive float.
DEVICE inline Floats rough_log(Floats x) {
  return converted<Floats>(Bits(x) - (127 << 23)) * (kLog2 / (1 << 23));
}

// To a float's accuracy, for |x| up to 80: 2^k times a Taylor polynomial of the rest.
DEVICE inline Floats float_exp(Floats x) {
  constexpr float kRounder = 0x1.8p23f;  // adding it leaves k in the last bits
  const Floats shifted = x * (1 / kLog2) + kRounder, r = x - (shifted - kRounder) * kLog2;
  const Floats square = r * r, high = 1.0f / 24 + r * (1.0f / 120) + square * (1.0f / 720);
  const Floats rest = 1 + r + square * (0.5f + r * (1.0f / 6) + square * high);
  return rest * Floats(((Bits(shifted) + 127) & 0xff) << 23);
}

DEVICE inline Floats float_tanh(Floats x) {
  const Floats most = Floats{} + 20;
  return 1 - 2 / (float_exp(2 * smaller(most, larger(-most, x))) + 1);
}

}  // namespace
}  // namespace unrolled_qp
