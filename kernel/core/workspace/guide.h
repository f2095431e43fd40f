// A learned start in a workspace, where the last working set is its rival.
//
// The network's errors change slowly from one problem to the next. So a warm solve takes from it
// only the steps that it predicts to have changed, and only while that has been the better guess.
#pragma once

#include "../workspace.h"
#include "working_set.h"

namespace unrolled_qp {
namespace {

class Guide {
 public:
  // It copies the arrays, which may be absent.
  Guide(const StartArrays& given, const DataArrays& data, const Shape& shape)
      : shape_(shape), indices_(given.indices.length), weights_(given.weights.length) {
    if (!given.indices) return;
    std::copy_n(static_cast<const int32_t*>(given.indices.data), indices_.size(), indices_.data());
    std::copy_n(static_cast<const float*>(given.weights.data), weights_.size(), weights_.data());
    network_ = StartNetwork{
        {single(indices_.data(), indices_.size()), single(weights_.data(), weights_.size())},
        data,
        shape.n + shape.m};
  }

  explicit operator bool() const { return bool(network_); }

  WorkingSet cold(const DataArrays& data) {
    prediction_ = predicted(data);
    has_prediction_ = true, has_proposal_ = false;
    return prediction_;
  }

  // Before a warm solve. `set` is the last problem's.
  void revise(WorkingSet& set, const DataArrays& data) {
    const bool is_worth_asking =
        network_.weights() > 0 && mean_work_ >= kGuideShare * network_.weights();
    has_proposal_ = std::exchange(has_prediction_, is_worth_asking) && is_worth_asking;
    if (!is_worth_asking) return;
    const WorkingSet before = std::exchange(prediction_, predicted(data));
    if (!has_proposal_) return;
    last_ = set;
    proposal_ = {shape_.map([&](Index i) {
      return prediction_.steps[i] != before.steps[i] ? prediction_.steps[i] : set.steps[i];
    })};
    if (errors_of_proposal_ < kGuideLead * errors_of_last_) set = proposal_;
  }

  // After a solve that ended with this working set.
  void learn(const PosedProblem& problem, const WorkingSet& found, double work) {
    const auto follow = [](double& mean, double value) { mean += (value - mean) / kGuideMemory; };
    follow(mean_work_, work);
    if (!std::exchange(has_proposal_, false)) return;
    const auto errors = [&](const WorkingSet& guess) {
      return count_where(shape_, [&](Index i) {
        return (guess.steps[i] != found.steps[i]) & ~problem.bounds[i].is_fixed();
      });
    };
    follow(errors_of_last_, errors(last_));
    follow(errors_of_proposal_, errors(proposal_));
  }

 private:
  WorkingSet predicted(const DataArrays& data) const {
    WorkingSet set{shape_.blank()};
    network_.predict(data, shape_.entries(set.steps));
    return set;
  }

  const Shape shape_;
  Buffer<int32_t> indices_;
  Buffer<float> weights_;
  StartNetwork network_;
  WorkingSet prediction_, last_, proposal_;
  bool has_prediction_ = false, has_proposal_ = false;
  double mean_work_ = 0, errors_of_last_ = 0, errors_of_proposal_ = 0;
};

}  // namespace
}  // namespace unrolled_qp
