// The problems that a warp solves together, and copying between their arrays and its lanes.
// Follows kernel/core/simd/group.h.
#pragma once

#include "../../core/call.h"
#include "lanes.h"

namespace unrolled_qp {
namespace {

class Group {
 public:
  // All warps share `next`, the first problem that none has taken.
  DEVICE Group(const Batch& batch, unsigned long long& next) : batch_(batch), next_(next) {}

  DEVICE bool take_next() {
    const int64_t first =
        from_first_in_warp(thread_in_warp() == 0 ? atomicAdd(&next_, problems_per_warp()) : 0);
    is_spare_ = first + problem_in_warp() >= batch_.count;
    member_ = is_spare_ ? batch_.count - 1 : first + problem_in_warp();
    return first < batch_.count;
  }

  // Of this thread's problem. Spare threads repeat the last one.
  template <typename T>
  DEVICE_CALL T* values(const Array& array) const {
    return static_cast<T*>(array.data) + batch_.position(array, member_) * array.length;
  }

  template <typename T = Scalar>
  DEVICE_CALL void read(const Array& array, Pointer<Entry> entries) const {
    if (!array) return;
    const T* from = values<T>(array);
    each_entry(array.length, [=](Index j) { entries[j] = from[j]; });
  }

  template <typename T = Scalar, typename V = Pack>
  DEVICE V number(const Array& array) const {
    return array ? V(*values<T>(array)) : V{};
  }
  DEVICE Mask integer(const Array& array) const { return number<int32_t, Mask>(array); }
  DEVICE Mask flag(const Array& array) const { return number<bool, Mask>(array) != 0; }

  template <typename T = Scalar>
  DEVICE_CALL void write(const Array& array, Pointer<const Entry> entries) const {
    if (!array) return;
    T* to = values<T>(array);
    each_entry(is_spare_ ? 0 : array.length, [=](Index j) { to[j] = entries[j]; });
  }

  DEVICE void clear(const Array& array) const {
    if (!array || is_spare_) return;
    Scalar* to = values<Scalar>(array);
    each_own(array.length, [=](Index j) { to[j] = 0; });
  }

  template <typename T = Scalar, typename V>
  DEVICE void write_number(const Array& array, V lane) const {
    if (array && !is_spare_ && thread_in_problem() == 0) *values<T>(array) = lane[0];
  }

 private:
  const Batch& batch_;
  unsigned long long& next_;
  int64_t member_;
  bool is_spare_;
};

}  // namespace
}  // namespace unrolled_qp
