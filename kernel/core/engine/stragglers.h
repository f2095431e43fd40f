// A few problems that need the fallback would keep their whole group waiting. They are put off
// until they fill a group of their own. No result depends on a problem's group, so none changes.
#pragma once

#include "loop.h"

namespace unrolled_qp {
namespace {

// With what the primary solver has left of each.
struct Stragglers {
  Group group;
  Progress progress;

  explicit Stragglers(const Batch& batch) : group(batch) {}

  static bool are_few(Mask problems) {
    int count = 0;
    for (int problem = 0; problem < kProblems; ++problem) count += problems[problem] != 0;
    return 2 * count <= kProblems;
  }

  void add(const Group& from, const Progress& its, int problem) {
    if (group.size() == 0) progress = its;
    // The spare lanes repeat the last problem, as they do in a group.
    for (Index lane = group.size(); lane < kProblems; ++lane) {
      for (Index i : Span{0, its.point.xv.size()}) {
        progress.point.xv[i][lane] = its.point.xv[i][problem];
        progress.point.z_box[i][lane] = its.point.z_box[i][problem];
      }
      progress.error[lane] = its.error[problem];
      progress.status[lane] = its.status[problem];
      progress.iterations[lane] = its.iterations[problem];
    }
    group.add(from, problem);
  }
};

}  // namespace
}  // namespace unrolled_qp
