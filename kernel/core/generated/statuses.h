// Generated from unrolled_qp/definitions/statuses.py by `make headers`. Do not edit.
#pragma once

#include <cstdint>

namespace unrolled_qp {

enum Status : int32_t {
  kSolved = 1,
  kRelaxed = 2,
  kInfeasible = 3,
  kUnbounded = 4,
  kMaxIter = 5,
  kNumericalError = 6,
  kInvalid = 7,
};

enum Stage : int32_t {
  kOriginal = 0,
  kFeasibility = 1,
  kRay = 2,
  kFlatten = 3,
  kLeastViolation = 4,
  kPenalised = 5,
  kDone = 6,
};

}  // namespace unrolled_qp
