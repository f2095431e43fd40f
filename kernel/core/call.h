// The core's interface. A front end fills in a call with a batch's arrays and its pattern's tables,
// and then has one or more threads `work` on it.
#pragma once

#include <atomic>
#include <cstdint>

#include "generated/operands.h"
#include "linalg/ldl.h"

namespace unrolled_qp {

struct Tables {
  Rows matrix;
  Columns factor;
};

struct Structure {
  int64_t inequalities;     // the rows of G
  bool is_diagonal;         // P is
  Tables system;            // of P and C
  Columns for_primary;      // another factor of them, whose constant block all steps share
  Tables cost;              // of P alone, unless it is diagonal
  const int32_t* mirror;    // for each entry of P, the one across the diagonal
  const int32_t* diagonal;  // for each variable, its entry on P's diagonal, or -1

  static Structure read(TableReader& tables) {
    const int32_t* facts = tables.take(3);
    const Tables system{Rows::read(tables), Columns::read(tables)};
    const Columns for_primary = facts[2] ? Columns::read(tables) : system.factor;
    const Tables cost = facts[1] ? Tables{} : Tables{Rows::read(tables), Columns::read(tables)};
    const int64_t n = system.matrix.n;
    return {facts[0],      facts[1] != 0, system,
            for_primary,   cost,          tables.take(system.matrix.starts[n]),
            tables.take(n)};
  }

  bool is_large() const { return system.factor.is_large || cost.factor.is_large; }
  int64_t stored_in_P() const { return system.matrix.starts[system.matrix.n]; }

  Sizes sizes(int64_t hidden_units) const {
    const int64_t n = system.matrix.n, m = system.matrix.m, g = inequalities;
    const int32_t* starts = system.matrix.starts;
    Sizes sizes{n, g, m - g, m, n + m};
    sizes.stored_in_P = starts[n];
    sizes.stored_in_G = starts[n + g] - starts[n];
    sizes.stored_in_A = starts[n + m] - starts[n + g];
    sizes.hidden_units = hidden_units;
    sizes.hidden_weights = kFastFeatures * hidden_units;
    sizes.output_units = hidden_units > 0;
    return sizes;
  }
};

struct Batch {
  int64_t rank = 0, count = 1;
  const int64_t* shape = nullptr;
  mutable std::atomic<int64_t> next{0};  // the first problem that no thread has taken

  // Which of the array's problems stands for this member of the batch.
  int64_t position(const Array& array, int64_t member) const {
    if (array.count == count) return member;
    if (array.count == 1) return 0;
    int64_t position = 0;
    for (int64_t axis = rank - 1, stride = 1; axis >= 0; stride *= array.shape[axis--]) {
      if (array.shape[axis] > 1) position += member % shape[axis] * stride;
      member /= shape[axis];
    }
    return position;
  }
};

struct SolveCall {
  Structure structure;
  bool has_primary;          // which is FlexQP with the `fast` policy
  bool primary_is_fallback;  // or else the interior-point method is the fallback
  Batch batch;
  SolveInputs in;
  SolveOutputs out;
};

struct VjpCall {
  Structure structure;
  Batch batch;
  VjpInputs in;
  DataArrays out;
};

// Each takes problems from the batch until none is left. Several threads may run it at once.
// A batched instance puts several problems in one SIMD vector, and takes no large factor.
template <typename Scalar, bool kIsBatched>
struct Instance {
  static void work(const SolveCall& call);
  static void work(const VjpCall& call);
};

}  // namespace unrolled_qp
