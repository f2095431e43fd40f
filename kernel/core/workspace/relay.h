// Which method gets which problems of a batch, where the active-set method may take part.
//
// Each stage takes the problems that the earlier ones leave:
//
// 1. The active-set method, from a learned start, a shared factor or a dense one.
// 2. The same from the batch's typical active set or an empty one, if a trial beats FlexQP.
// 3. FlexQP in SIMD lanes.
// 4. The active-set method from that point, which is called a crossover. FlexQP soon finds most of
//    a degenerate active set, and then spends many steps on the rest.
// 5. The fallback solver.
#pragma once

#include <cstring>
#include <memory>
#include <type_traits>

#include "../division.h"
#include "../generated/statuses.h"
#include "pilots.h"

namespace unrolled_qp {

// `vmap` passes a copy for each problem, even of a matrix that they all share.
inline void find_if_shared(Array& matrix) {
  const double* first = static_cast<const double*>(matrix.data);
  for (int64_t copy = 1; copy < matrix.count; ++copy) {
    if (std::memcmp(first, first + copy * matrix.length, matrix.length * sizeof(double))) return;
  }
  if (matrix) matrix.count = 1;
}

template <typename Share>
class Relay {
 public:
  Relay(const SolveCall& call, const Share& share)
      : call_(call), share_(share), attempts_(call.batch.count), earlier_steps_(call.batch.count) {
    DataArrays& data = call_.in.data;
    for (Array* matrix : {&data.P, &data.G, &data.A}) find_if_shared(*matrix);
    // The stages hand over through these results, which the caller may not want.
    const auto keep = [&](Array& result, int64_t length) {
      if (result || length == 0) return;
      kept_.emplace_back(new double[call.batch.count * length]);
      result = {kept_.back().get(), length, call.batch.count};
    };
    call_.out.point.each(call.structure.sizes(0), true,
                         [&](Array& result, const Expected& its) { keep(result, its.length); });
    keep(call_.out.status, 1), keep(call_.out.iterations, 1);
  }

  void run() {
    Members left(call_.batch.count);
    std::iota(left.begin(), left.end(), 0);
    if (ActiveSetPass::suits(call_)) left = left_by_active_set(call_, left, kFromStart);
    const bool is_cold = !call_.in.usual_steps && !call_.in.start.x;
    if (is_cold && !call_.in.data.penalty && !call_.structure.is_large() &&
        left.size() >= kLeastForPilots) {
      left = left_by_typical_set(left);
    }
    finish(left);
    for (int64_t member = 0; member < call_.batch.count && !was_interrupted(); ++member) {
      iterations(member) += earlier_steps_[member];
      if (call_.trace.attempts) call_.trace.attempts[member] = attempts_[member];
    }
  }

 private:
  static constexpr ActiveSetPass kFromStart{ActiveSetPass::kGivenStart, kMostWork};
  static constexpr ActiveSetPass kCrossover{ActiveSetPass::kNearSolution, kCrossoverWork};

  bool was_interrupted() const { return call_.deadline->was_interrupted(); }
  int32_t status(int64_t member) const {
    return static_cast<int32_t*>(call_.out.status.data)[member];
  }
  int32_t& iterations(int64_t member) {
    return static_cast<int32_t*>(call_.out.iterations.data)[member];
  }

  template <typename Test>
  Members those(const Members& members, Test test) const {
    Members chosen;
    if (!was_interrupted())
      std::copy_if(members.begin(), members.end(), back_inserter(chosen), test);
    return chosen;
  }

  std::vector<ActiveSetAttempt> attempt(SolveCall call, const Members& members,
                                        ActiveSetPass pass) const {
    std::vector<ActiveSetAttempt> found(members.empty() ? 0 : call.batch.count);
    if (members.empty()) return found;
    call.batch.restrict_to(members.data(), members.size());
    // Each thread sets up a common factor of its own.
    share_(members.size() / (pass.shares_factor(call) ? kLeastSharers : 1),
           [&] { pass.work(call, found.data()); });
    return found;
  }

  Members left_by_active_set(const SolveCall& call, const Members& members, ActiveSetPass pass) {
    const bool is_crossover = pass.start == ActiveSetPass::kNearSolution;
    std::vector<int32_t> in_lanes;
    for (int64_t member : members) in_lanes.push_back(is_crossover ? iterations(member) : 0);
    const std::vector<ActiveSetAttempt> found = attempt(call, members, pass);
    for (size_t k = 0; k < members.size(); ++k) {
      const auto [is_solved, steps, work] = found[members[k]];
      ActiveSetAttempt& sum = attempts_[members[k]];
      sum = {is_solved && !is_crossover, sum.steps + steps, sum.work + work};
      // A solve writes only its own steps.
      earlier_steps_[members[k]] += is_solved ? in_lanes[k] : steps;
    }
    return those(members, [&](int64_t member) { return !found[member].is_solved; });
  }

  // A few pilots go first. They are solved again if the others follow, so that no answer depends on
  // whether its problem was one.
  Members left_by_typical_set(const Members& members) {
    const Members pilots = evenly_spaced(members.data(), members.size(), kPilots);
    const Members others = those(members, [&](int64_t member) {
      return !std::binary_search(pilots.begin(), pilots.end(), member);
    });
    finish(pilots);
    const Members solved = those(pilots, [&](int64_t member) { return status(member) == kSolved; });
    if (2 * solved.size() <= pilots.size()) return others;

    double steps = 0;
    for (int64_t member : solved) steps += iterations(member) + earlier_steps_[member];
    const double in_lanes = kLaneStep * (kStepsAround + steps / solved.size());
    // Where multipliers are not unique, FlexQP's make many more constraints active than need be.
    const Steps empty(call_.structure.sizes(0).unknowns);
    const Steps typical = typical_set(call_.out.point, solved);
    for (const Steps* set : {&typical, &empty}) {
      if (set->empty() || trial_work(*set, others, in_lanes) > kTrialLead * in_lanes) continue;
      for (int64_t member : pilots) earlier_steps_[member] = 0, attempts_[member] = {};
      return left_by_active_set(starting_at(*set), members, kFromStart);
    }
    return others;
  }

  // For each problem, in steps of FlexQP. A single one goes first, since most sets are of no use.
  double trial_work(const Steps& set, const Members& members, double in_lanes) const {
    double work = 0;
    for (size_t count : {size_t{1}, kTrials}) {
      const Members trial = evenly_spaced(members.data(), members.size(), count);
      const auto found = attempt(starting_at(set), trial, {ActiveSetPass::kGivenStart, in_lanes});
      work = 0;
      for (int64_t member : trial) {
        const auto [is_solved, steps, own] = found[member];
        work += (own + kFixedStepWork * steps) / step_work(call_.structure) + !is_solved * in_lanes;
      }
      if ((work /= count) > in_lanes) break;
    }
    return work;
  }

  SolveCall starting_at(const Steps& set) const {
    SolveCall call = call_;
    call.in.usual_steps = {const_cast<int32_t*>(set.data()), int64_t(set.size()), 1};
    return call;
  }

  void in_lanes(SolveCall call, const Members& members) const {
    if (members.empty()) return;
    call.batch.restrict_to(members.data(), members.size());
    work_in_lanes<double>(call, share_);
  }

  void finish(const Members& members) {
    if (call_.structure.is_large()) return in_lanes(call_, members);  // an exchange costs too much
    SolveCall first = call_;
    first.in.max_iter = call_.in.budget;  // so that it ends with its last iterate, not its best
    first.has_fallback = false;
    in_lanes(first, members);

    SolveCall rest = call_;
    rest.in.start = call_.out.point, rest.in.iterations = call_.out.iterations;
    rest.has_primary = false;
    // The others have diverged, as infeasible problems do.
    const Members slow = those(members, [&](int64_t member) { return status(member) == kMaxIter; });
    Members left =
        those(members, [&](int64_t member) { return status(member) == kNumericalError; });
    for (int64_t member : left_by_active_set(rest, slow, kCrossover)) left.push_back(member);
    in_lanes(rest, left);
  }

  SolveCall call_;
  const Share& share_;
  std::vector<ActiveSetAttempt> attempts_;  // summed over the stages
  std::vector<int32_t> earlier_steps_;      // that the results do not count yet
  std::vector<std::unique_ptr<double[]>> kept_;
};

template <typename Scalar, typename Share>
void solve_batch(const SolveCall& call, const Share& share) {
  const Array& flag = call.in.tries_active_set;
  const bool may_try = std::is_same_v<Scalar, double> && call.batch.count > 0 && flag.count == 1 &&
                       *static_cast<const bool*>(flag.data);
  may_try ? Relay<Share>(call, share).run() : work_in_lanes<Scalar>(call, share);
}

}  // namespace unrolled_qp
