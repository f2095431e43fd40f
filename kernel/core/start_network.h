// A learned start's network, which predicts a working set from the entries that vary in a family.
// Follows solvers/predictor.py, whose `packed` makes the two arrays that hold it.
#pragma once

#include <algorithm>
#include <cstdint>

#include "generated/constants.h"
#include "generated/operands.h"
#include "linalg/table_reader.h"

namespace unrolled_qp {

struct StartArrays {
  Array indices, weights;  // int32 and float32, or both absent
};

// It does not own its arrays.
class StartNetwork {
 public:
  StartNetwork() = default;

  // Throws unless the arrays fit each other and the problem.
  StartNetwork(const StartArrays& arrays, const DataArrays& data, int64_t unknowns)
      : unknowns_(unknowns), weights_(static_cast<const float*>(arrays.weights.data)) {
    const int64_t length = arrays.indices.length - 2 * unknowns;
    require(arrays.indices && length >= 0 && length % 2 == 0, "the learned start");
    lowest_ = static_cast<const int32_t*>(arrays.indices.data);
    spans_ = lowest_ + unknowns, features_ = spans_ + unknowns, inputs_ = length / 2;
    for (int64_t i = 0; i < unknowns; ++i) {
      require(lowest_[i] >= -2 && spans_[i] >= 0 && spans_[i] <= 2 - int64_t{lowest_[i]},
              "the learned start");
      outputs_ += spans_[i];
    }
    for (int64_t k = 0; k < inputs_; ++k) {
      const int32_t array = features_[2 * k], entry = features_[2 * k + 1];
      require(
          array >= 0 && array < kArrays && entry >= -1 && entry < (data.*kMembers[array]).length,
          "the learned start");
    }
    require(arrays.weights.length == weights(), "the learned start");
  }

  explicit operator bool() const { return lowest_; }
  int64_t weights() const {
    const int64_t layers = (inputs_ + 1) + (blocks() + 1) * (kStartWidth + 1);
    return outputs_ > 0 ? 2 * inputs_ + layers * kStartWidth : 0;
  }

  // Writes each variable's and each row's step.
  void predict(const DataArrays& data, double* steps) const {
    std::copy_n(lowest_, unknowns_, steps);
    if (outputs_ == 0) return;
    const float *centres = weights_, *scales = centres + inputs_, *next = scales + inputs_;
    const auto input = [&](int64_t k) {
      const int32_t entry = features_[2 * k + 1];
      const auto* values = static_cast<const double*>((data.*kMembers[features_[2 * k]]).data);
      const double scaled = ((entry < 0 ? 0 : values[entry]) - centres[k]) * scales[k];
      return float(std::clamp(scaled, -float64::kStartInputLimit, float64::kStartInputLimit));
    };
    Layer hidden = layer(next, inputs_, input);
    const auto rectified = [&](int64_t k) { return std::max(hidden.units[k], 0.0f); };
    hidden = layer(next, kStartWidth, rectified);

    Layer logits;
    for (int64_t i = 0, output = 0; output < outputs_; ++i) {
      for (int span = spans_[i]; span > 0; --span, ++output) {
        if (output % kStartWidth == 0) logits = layer(next, kStartWidth, rectified);
        steps[i] += logits.units[output % kStartWidth] > 0;
      }
    }
  }

 private:
  static constexpr Array DataArrays::*kMembers[] = {
      &DataArrays::P, &DataArrays::G, &DataArrays::A,  &DataArrays::q, &DataArrays::h_lower,
      &DataArrays::h, &DataArrays::b, &DataArrays::lb, &DataArrays::ub};
  static constexpr int kArrays = std::size(kMembers);

  struct Layer {
    float units[kStartWidth];
  };

  int64_t blocks() const { return (outputs_ + kStartWidth - 1) / kStartWidth; }

  // Its weights are a row for each input and then the bias, and `next` moves past them.
  template <typename Input>
  static Layer layer(const float*& next, int64_t inputs, Input input) {
    Layer sums{};
    for (int64_t k = 0; k <= inputs; ++k, next += kStartWidth) {
      const float value = k < inputs ? input(k) : 1;
#pragma GCC unroll 64
      for (int unit = 0; unit < kStartWidth; ++unit) sums.units[unit] += value * next[unit];
    }
    return sums;
  }

  int64_t unknowns_ = 0, inputs_ = 0, outputs_ = 0;
  const int32_t *lowest_ = nullptr, *spans_ = nullptr, *features_ = nullptr;
  const float* weights_ = nullptr;
};

}  // namespace unrolled_qp
