// Packs as a CPU's SIMD vectors. kernel/cuda/warp defines the same names for a GPU.
//
// If BATCHED, a `Pack` holds one entry of several problems. If not, it holds several entries of a
// single problem.
#pragma once

#include "../linalg/substitution.h"
#include "../memory.h"
#include "precision.h"

namespace unrolled_qp {
namespace {

using Index = int64_t;

constexpr int kWidth = kVectorBytes / sizeof(Scalar);  // the lanes that one thread sees
constexpr int kProblems = BATCHED ? kWidth : 1;

// Of one problem in one pack.
constexpr int entries_per_pack() { return kWidth / kProblems; }

template <typename T, int kCount = kWidth>
using Lanes = typename Simd<T, kCount>::Type;

using Pack = Lanes<Scalar>;
using Mask = decltype(Pack{} < Pack{});                   // -1 for true and 0 for false
using Entry = std::conditional_t<BATCHED, Pack, Scalar>;  // what sparse algebra works on

template <typename T>
using Pointer = T*;

template <typename To, typename From>
Pointer<To> viewed_as(Pointer<From> pointer) {
  return reinterpret_cast<To*>(pointer);
}

template <typename To, typename From>
To converted(From lanes) {
  return __builtin_convertvector(lanes, To);
}

// Which of its problem's entries in a pack each lane holds.
inline Mask entry_in_pack() {
  Mask entries{};
  for (int lane = 0; lane < kWidth; ++lane) entries[lane] = lane % entries_per_pack();
  return entries;
}

// One bit for each lane.
inline unsigned lane_bits(Mask mask) { return sign_bits(Pack(mask)); }

// Whether it holds for some problem. Loops go on while it does, and mask what they change.
inline bool any(Mask mask) { return lane_bits(mask) != 0; }

// Combines the lanes that belong to one problem.
template <typename V, typename Combine>
V across(V lanes, Combine combine) {
  if constexpr (BATCHED) return lanes;
  V total = lanes[0] - V{};
  for (int lane = 1; lane < kWidth; ++lane) total = combine(total, lanes[lane] - V{});
  return total;
}

// Calls `visit(j)` for so many entries, in any order. No visit may use what another one writes.
template <typename Visit>
[[gnu::always_inline]] inline void each_entry(Index count, Visit visit) {
  for (Index j = 0; j < count; ++j) visit(j);
}

// Likewise, and reduces what the visits return.
template <typename Reduce, typename Term>
Pack reduce_entries(Index count, Term term) {
  return reduce<Reduce>(count, term) - Pack{};
}

inline void copy_entries(Pointer<const Entry> from, Index count, Pointer<Entry> to) {
  std::copy_n(from, count, to);
}

using Eliminator = Elimination<Scalar, Entry*, Entry>;

}  // namespace
}  // namespace unrolled_qp
