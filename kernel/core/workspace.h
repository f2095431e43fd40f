// The core's interface for one problem after another, in float64. A workspace keeps its checks,
// scaling, factor and active set, and redoes only what an update touches.
//
// Each array holds one problem. Any thread may use a workspace, but only one at a time.
#pragma once

#include <memory>

#include "call.h"
#include "deadline.h"
#include "start_network.h"

namespace unrolled_qp {

inline Array single(const void* data, int64_t length) {
  return data && length > 0 ? Array{const_cast<void*>(data), length, 1} : Array{};
}

class Workspace {
 public:
  // The first nine are those of `SolveCall` and its inputs.
  struct Settings {
    bool has_primary, primary_is_fallback, falls_back;
    int32_t budget, patience, fallback_patience, max_iter;
    double eps_abs, eps_rel;
    bool counts_active_set_steps;    // towards `max_iter`, as when the caller has set that
    bool starts_cold_on_active_set;  // where that is expected to beat the primary solver
    bool skips_active_set = false;   // for a caller who knows that its start is far off
  };

  // A workspace with its own memory allocates nothing after it is made. The thread's memory is
  // quicker to get, but the workspace must then live and die on that thread.
  enum Memory { kOwnMemory, kThreadsMemory };

  // It copies the weights, any learned start and the data, but not the tables behind `structure`.
  // The arrays that are absent now stay so. The result is null if the data is invalid.
  static std::unique_ptr<Workspace> make(const Structure& structure, const WeightArrays& weights,
                                         const StartArrays& start, const DataArrays& data,
                                         Memory memory = kOwnMemory);
  virtual ~Workspace() = default;

  // Replaces the arrays that are present. If the result would be invalid, it changes nothing and
  // returns false.
  virtual bool update(const DataArrays& changes) = 0;

  // Where the next solve starts, in place of the last answer. Without an x it starts cold.
  virtual void start_from(const PointArrays& start) = 0;

  // Writes the outputs that are present, except for `scaling` and `reliable_gradient`.
  virtual void solve(const Settings& settings, const Deadline& deadline,
                     const SolveOutputs& out) = 0;

  virtual const DataArrays& data() const = 0;
  virtual PointArrays start() const = 0;  // of the next solve
};

}  // namespace unrolled_qp
