// Packs with a lane in each thread of a warp. Follows kernel/core/simd/lanes.h.
//
// A problem has from one thread to the whole warp, and a pack holds as many of its entries.
#pragma once

#include "../../core/simd/precision.h"
#include "lane.h"
#include "memory.h"

namespace unrolled_qp {
namespace {

constexpr int kWidth = 1;

DEVICE inline Index entries_per_pack() { return threads_per_problem(); }

template <typename T, int = kWidth>
using Lanes = OneLane<T>;

using Pack = Lanes<Scalar>;
using Mask = decltype(Pack{} < Pack{});
using Entry = Scalar;

template <typename To, typename From>
DEVICE To converted(From lane) {
  return To(lane[0]);
}

DEVICE inline Mask entry_in_pack() { return thread_in_problem(); }

DEVICE inline bool any(Mask mask) { return __any_sync(kWholeWarp, bool(mask)); }

// All get the first thread's result, since the others' may be rounded differently.
template <typename T, typename Combine>
DEVICE OneLane<T> across(OneLane<T> lane, Combine combine) {
  const auto of_numbers = [&](T a, T b) { return combine(a, b)[0]; };
  return from_first_in_problem(combined_in_first(lane[0], threads_per_problem(), of_numbers));
}

template <typename Visit>
DEVICE void each_entry(Index count, Visit visit) {
  synchronise();
  each_own(count, visit);
  synchronise();
}

template <typename Reduce, typename Term>
DEVICE Pack reduce_entries(Index count, Term term) {
  Entry own{};
  each_entry(count, [&](Index j) { own = Reduce::of(own, term(j)); });
  return across(Pack(own), [](Pack a, Pack b) { return Reduce::of(a, b); });
}

DEVICE inline void copy_entries(Pointer<const Entry> from, Index count, Pointer<Entry> to) {
  each_entry(count, [=](Index j) { to[j] = from[j]; });
}

}  // namespace
}  // namespace unrolled_qp
