// What the handlers give to the solver: the arrays of a batch, and the tables of its pattern.
#pragma once

#include <atomic>
#include <cstdint>

#include "../ldl.h"

namespace unrolled_qp {

struct Tables {
  Rows matrix;
  Columns factor;
};

struct Structure {
  int64_t inequalities;     // the rows of G
  bool is_diagonal;         // P is
  Tables system;            // of P and C
  Columns for_leader;       // another factor of them, whose steady stage all steps share
  Tables cost;              // of P alone, unless it is diagonal
  const int32_t* mirror;    // for each entry of P, the one across the diagonal
  const int32_t* diagonal;  // for each variable, its entry on P's diagonal, or -1

  static Structure read(TableReader& tables) {
    const int32_t* facts = tables.take(3);
    const Tables system{Rows::read(tables), Columns::read(tables)};
    const Columns for_leader = facts[2] ? Columns::read(tables) : system.factor;
    const Tables cost = facts[1] ? Tables{} : Tables{Rows::read(tables), Columns::read(tables)};
    const int64_t n = system.matrix.n;
    return {facts[0],      facts[1] != 0, system,
            for_leader,    cost,          tables.take(system.matrix.starts[n]),
            tables.take(n)};
  }

  bool is_large() const { return system.factor.is_large || cost.factor.is_large; }
  int64_t stored_in_P() const { return system.matrix.starts[system.matrix.n]; }
};

// `length` values for each problem, or none if the array is absent or not wanted.
struct Array {
  void* data = nullptr;
  int64_t length = 0;
  int64_t count = 0;               // of problems that it has values for; the others share them
  const int64_t* shape = nullptr;  // of those

  explicit operator bool() const { return data; }
};

// In the order of engine/fused/operands.py.
struct DataArrays {
  Array P, G, A, q, h_lower, h, b, lb, ub, offset, penalty;
};

struct PointArrays {
  Array x, z, y, z_box;
};

struct ScalingArrays {
  Array D, E, cost, shrinkage, is_void;
};

struct WeightArrays {
  Array output, output_bias, hidden, hidden_bias;
};

struct SolveInputs {
  DataArrays data;
  PointArrays start;
  WeightArrays weights;
  Array iterations, budget, patience, max_iter, finisher_patience, falls_back, eps_abs, eps_rel;
  Array probe;
};

struct SolveOutputs {
  PointArrays point, proof;  // the proof's x is the ray
  ScalingArrays scaling;
  Array status, objective, violation, iterations, used_fallback, reliable_gradient;
};

struct PullBackInputs {
  DataArrays data;
  PointArrays point;
  ScalingArrays scaling;
  Array is_solved;
  PointArrays cotangent;
  Array of_objective, of_violation;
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
  bool has_leader;            // which is FlexQP with the `fast` policy
  bool finishes_with_leader;  // and not with the interior-point method
  Batch batch;
  SolveInputs in;
  SolveOutputs out;
};

struct PullBackCall {
  Structure structure;
  Batch batch;
  PullBackInputs in;
  DataArrays out;
};

// Each takes problems from the batch until none is left. Several threads may run it at once.
template <typename Scalar, bool kSideBySide>
struct Instance {
  static void work(const SolveCall& call);
  static void work(const PullBackCall& call);
};

}  // namespace unrolled_qp
