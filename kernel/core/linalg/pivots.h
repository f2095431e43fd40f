// The pivots' signs are known, which lets a factorisation repair one without exchanging rows.
#pragma once

#include "../generated/constants.h"
#include "../simd/vectors.h"

namespace unrolled_qp {

// The pivot of a variable must be positive and that of a row negative: any other is replaced, and
// clears `is_sound`. `diagonal` is that unknown's a or d.
template <typename Scalar, typename Value>
[[gnu::always_inline]] DEVICE inline Value inverse_pivot(bool is_variable, Value entry,
                                                         Value diagonal, Value& is_sound) {
  constexpr bool kIsDouble = std::is_same_v<Scalar, double>;
  constexpr Scalar kTiny = kIsDouble ? float64::kTinyPivot : float32::kTinyPivot;
  constexpr Scalar kRepaired = kIsDouble ? float64::kRepairedPivot : float32::kRepairedPivot;
  constexpr Scalar kSigns[] = {-1, 1};
  const Scalar sign = kSigns[is_variable];
  const Value pivot = sign * entry + diagonal;
  is_sound = pivot > kTiny ? is_sound : Value{};
  return sign / (pivot > kTiny ? pivot : larger(-pivot, kRepaired - Value{}));
}

}  // namespace unrolled_qp
