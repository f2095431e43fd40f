// An array that a front end passes in or receives, and what the solver expects of it.
#pragma once

#include <cstdint>

#include "device.h"

namespace unrolled_qp {

// `length` values for each problem, or none if the array is absent or not wanted.
struct Array {
  void* data = nullptr;
  int64_t length = 0;
  int64_t count = 0;  // of problems that it has values for; the others share them
  uint64_t axes = 0;  // a bit for each of the batch's axes along which it is not shared

  HOST_DEVICE explicit operator bool() const { return data; }
};

// The lengths that generated/operands.h refers to.
struct Sizes {
  int64_t n, g, p, m, unknowns;  // variables, rows of G, rows of A, g + p, and n + m
  int64_t stored_in_P, stored_in_G, stored_in_A;
  int64_t hidden_units, hidden_weights, output_units;  // of the `fast` policy's network
  int64_t function_data = 0;  // of a nonlinear program
  int64_t one = 1;
};

enum class Type { kReal, kFloat32, kInt32, kBool };  // kReal is the solve's precision

struct Expected {
  const char* name;
  int64_t length;
  Type type;
  bool is_optional;
};

}  // namespace unrolled_qp
