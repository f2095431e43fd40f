// The core's interface for nonlinear programs, which it solves in float64 by sequential QPs.
#pragma once

#include "call.h"
#include "sqp/program.h"

namespace unrolled_qp {

struct SqpCall {
  Structure structure;  // of the subproblems
  sqp::Program program;
  bool is_float64;  // the arrays' type
  Batch batch;
  SqpInputs in;
  SqpOutputs out;
  const Deadline* deadline = nullptr;

  Sizes sizes() const {
    Sizes sizes = structure.sizes(program.settings.hidden_units);
    sizes.function_data = program.settings.function_data;
    return sizes;
  }

  // It takes problems from the batch until none is left. Several threads may run it at once.
  void work() const;
};

}  // namespace unrolled_qp
