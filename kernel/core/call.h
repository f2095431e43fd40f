// The core's interface. A front end fills in a call with a batch's arrays and its pattern's tables,
// and then has one or more threads `work` on it.
#pragma once

#include <cstdint>

#include "deadline.h"
#include "generated/constants.h"
#include "generated/operands.h"
#include "linalg/tables.h"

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
    const int32_t* facts = tables.take_numbers(3);
    const Tables system{Rows::read(tables), Columns::read(tables)};
    const Columns for_primary = facts[2] ? Columns::read(tables) : system.factor;
    const Tables cost = facts[1] ? Tables{} : Tables{Rows::read(tables), Columns::read(tables)};
    const int64_t n = system.matrix.n;
    require(n >= 0 && system.matrix.m >= 0);
    return {facts[0],      facts[1] != 0, system,
            for_primary,   cost,          tables.take(tables.read(system.matrix.starts + n)),
            tables.take(n)};
  }

  bool is_large() const { return system.factor.is_large || cost.factor.is_large; }
  HOST_DEVICE int64_t stored_in_P() const { return system.matrix.starts[system.matrix.n]; }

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
  static constexpr int kMostAxes = 32;

  int64_t rank = 0, count = 1;
  int64_t shape[kMostAxes] = {};
  mutable int64_t next = 0;  // the first wanted problem that none of a CPU's threads has taken
  const int64_t* listed = nullptr;  // the wanted ones, unless all are
  int64_t listed_count = 0;

  void restrict_to(const int64_t* members, int64_t size) {
    listed = members, listed_count = size, next = 0;
  }
  int64_t wanted() const { return listed ? listed_count : count; }

  // Which of the array's problems stands for this member of the batch.
  DEVICE int64_t position(const Array& array, int64_t member) const {
    if (array.count == count) return member;
    if (array.count == 1) return 0;
    int64_t position = 0;
    for (int64_t axis = rank - 1, stride = 1; axis >= 0; member /= shape[axis--]) {
      if (array.axes >> axis & 1) position += member % shape[axis] * stride, stride *= shape[axis];
    }
    return position;
  }
};

struct ActiveSetAttempt {
  int32_t is_solved = false, steps = 0;
  float work = 0;  // in indexed multiply-adds
};

// What training asks of a solve on a CPU, besides its results.
struct Trace {
  Array errors;                          // after each of the primary solver's steps, in float32
  ActiveSetAttempt* attempts = nullptr;  // one for each problem
};

struct SolveCall {
  Structure structure;
  bool has_primary;          // which is FlexQP with the `fast` policy
  bool primary_is_fallback;  // or else the interior-point method is the fallback
  Batch batch;
  SolveInputs in;
  SolveOutputs out;
  const Deadline* deadline = nullptr;
  Trace trace;
  bool has_fallback = true;  // or else the primary solver's point and status are the result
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

// The workspace's method on a batch in float64. It writes the results of the problems that it
// solves.
struct ActiveSetPass {
  enum Start { kGivenStart, kNearSolution };

  Start start;
  double most_work;  // for each problem, in steps of FlexQP

  static bool suits(const SolveCall& call);
  bool shares_factor(const SolveCall& call) const;
  void work(const SolveCall& call, ActiveSetAttempt* attempts) const;
};

// Fewer problems do not repay a common factor.
constexpr int64_t kLeastSharers = 16;

inline bool shares_matrices(const SolveCall& call) {
  const DataArrays& data = call.in.data;
  return call.batch.count >= kLeastSharers && data.P.count <= 1 && data.G.count <= 1 &&
         data.A.count <= 1;
}

// An estimate for a step of FlexQP in SIMD lanes, in indexed multiply-adds.
double step_work(const Structure& structure);

}  // namespace unrolled_qp
