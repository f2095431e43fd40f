// Leaving out a shortcut that keeps failing, for four times as many solves each time.
#pragma once

#include <algorithm>

#include "constants.h"

namespace unrolled_qp {

class Pause {
 public:
  // Asked once in each solve that could use the shortcut.
  bool is_over() { return left_ == 0 || (--left_, false); }

  // One failure costs no pause, since a single problem may be the cause.
  void note(bool has_succeeded) {
    left_ = has_succeeded ? 0 : next_;
    next_ = has_succeeded ? 0 : std::clamp(4 * next_, 1, kLongestPause);
  }

 private:
  int left_ = 0, next_ = 0;
};

}  // namespace unrolled_qp
