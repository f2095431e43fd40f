// The ways to reduce terms to one number.
#pragma once

#include "../simd/vectors.h"

namespace unrolled_qp {

struct Sum {
  template <typename Value>
  DEVICE static Value of(Value total, Value term) {
    return total + term;
  }
};

// Of the magnitudes.
struct Largest {
  template <typename Value>
  DEVICE static Value of(Value total, Value term) {
    return larger(magnitude(term), total);
  }
};

}  // namespace unrolled_qp
