// Running a tape. Each instruction acts on many stages at once, which hides the cost of reading it.
#pragma once

#include "../generated/instructions.h"
#include "values.h"

namespace unrolled_qp::sqp {

// One for each `tape::Place`. A tape stores nothing in one that is null.
using Places = std::array<double*, tape::kHessian + 1>;

struct Instruction {
  int32_t operation, result, a, b, c;
};

// On the stages from `first` on, of which `live` exist. No result shares an operand's register.
template <int kLanes>
void run_in_lanes(const Tape& code, const Places& places, Index first, Index live, double* memory) {
  using namespace tape;
  for (const int32_t* at = code.instructions.begin(); at < code.instructions.end(); at += 5) {
    const Instruction now{at[0], at[1], at[2], at[3], at[4]};
    double* __restrict result = memory + now.result * kLanes;
    const auto a = [&](int lane) { return memory[now.a * kLanes + lane]; };
    const auto b = [&](int lane) { return memory[now.b * kLanes + lane]; };
    const auto c = [&](int lane) { return memory[now.c * kLanes + lane]; };
    const auto stored = [&](Index lane) -> double& {
      return places[now.a][now.b + now.c * (first + lane)];
    };
    const auto each = [&](auto value) {
      double found[kLanes];
#pragma GCC unroll 4
      for (int lane = 0; lane < kLanes; ++lane) found[lane] = value(lane);
      std::memcpy(result, found, sizeof found);
    };
    const auto each_live = [&](auto value) {
      for (int lane = 0; lane < live; ++lane) result[lane] = value(lane);
    };

    // clang-format off
    switch (now.operation) {
      case kConstant: {
        double value;
        std::memcpy(&value, at + 2, sizeof value);
        each([&](int) { return value; });
        break;
      }
      case kLoad: each_live(stored); break;
      case kStore:
        for (int lane = 0; places[now.a] && lane < live; ++lane) stored(lane) = result[lane];
        break;
      case kAdd: each([&](int i) { return a(i) + b(i); }); break;
      case kSubtract: each([&](int i) { return a(i) - b(i); }); break;
      case kMultiply: each([&](int i) { return a(i) * b(i); }); break;
      case kDivide: each([&](int i) { return a(i) / b(i); }); break;
      case kNegative: each([&](int i) { return -a(i); }); break;
      case kLess: each([&](int i) { return a(i) < b(i) ? 1.0 : 0.0; }); break;
      case kLessEqual: each([&](int i) { return a(i) <= b(i) ? 1.0 : 0.0; }); break;
      case kEqual: each([&](int i) { return a(i) == b(i) ? 1.0 : 0.0; }); break;
      case kWhere: each([&](int i) { const double x = b(i), y = c(i); return a(i) ? x : y; }); break;
      case kSqrt: each([&](int i) { return std::sqrt(a(i)); }); break;
      case kFloor: each_live([&](int i) { return std::floor(a(i)); }); break;
      case kPower: each_live([&](int i) { return std::pow(a(i), b(i)); }); break;
      case kExp: each_live([&](int i) { return std::exp(a(i)); }); break;
      case kExpm1: each_live([&](int i) { return std::expm1(a(i)); }); break;
      case kLog: each_live([&](int i) { return std::log(a(i)); }); break;
      case kLog1P: each_live([&](int i) { return std::log1p(a(i)); }); break;
      case kSin: each_live([&](int i) { return std::sin(a(i)); }); break;
      case kCos: each_live([&](int i) { return std::cos(a(i)); }); break;
      case kTan: each_live([&](int i) { return std::tan(a(i)); }); break;
      case kArctan2: each_live([&](int i) { return std::atan2(a(i), b(i)); }); break;
      case kTanh: each_live([&](int i) { return std::tanh(a(i)); }); break;
      case kErf: each_live([&](int i) { return std::erf(a(i)); }); break;
    }
    // clang-format on
  }
}

inline void run(const Tape& code, Index stages, const Places& places) {
  constexpr int kLanes = 16;
  if (stages == 1) return run_in_lanes<1>(code, places, 0, 1, Values(code.registers).data());
  Values memory = filled(code.registers * kLanes, 0);
  for (Index first = 0; first < stages; first += kLanes)
    run_in_lanes<kLanes>(code, places, first, min<Index>(kLanes, stages - first), memory.data());
}

}  // namespace unrolled_qp::sqp
