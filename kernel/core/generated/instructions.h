// Generated from unrolled_qp/definitions/instructions.py by `make headers`. Do not edit.
#pragma once

#include <cstdint>

namespace unrolled_qp {

namespace tape {

enum Operation : int32_t {
  kConstant = 0,
  kLoad = 1,
  kStore = 2,
  kAdd = 3,
  kSubtract = 4,
  kMultiply = 5,
  kDivide = 6,
  kNegative = 7,
  kLess = 8,
  kLessEqual = 9,
  kEqual = 10,
  kWhere = 11,
  kSqrt = 12,
  kFloor = 13,
  kPower = 14,
  kExp = 15,
  kExpm1 = 16,
  kLog = 17,
  kLog1P = 18,
  kSin = 19,
  kCos = 20,
  kTan = 21,
  kArctan2 = 22,
  kTanh = 23,
  kErf = 24,
};

enum Place : int32_t {
  kVariables = 0,
  kMultipliers = 1,
  kData = 2,
  kCosts = 3,
  kRows = 4,
  kGradient = 5,
  kJacobian = 6,
  kHessian = 7,
};

}  // namespace tape

}  // namespace unrolled_qp
