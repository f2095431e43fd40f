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
  kTimeLimit = 8,
};

enum Stage : int32_t {
  kHandedOver = 0,
  kOriginal = 1,
  kFeasibility = 2,
  kRay = 3,
  kPersistent = 4,
  kLeastViolation = 5,
  kLeastCost = 6,
  kPenalised = 7,
  kDone = 8,
};

}  // namespace unrolled_qp
