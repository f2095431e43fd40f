// The lists of integers that the analysis works with, and the tables that it makes of them.
#pragma once

#include <cstdint>
#include <numeric>
#include <vector>

namespace unrolled_qp::analysis {

using Index = int32_t;
using Indices = std::vector<Index>;
using Flags = std::vector<uint8_t>;
using TableList = std::vector<Indices>;

constexpr Index kNone = -1;

template <typename Item>
Index count(const std::vector<Item>& items) {
  return static_cast<Index>(items.size());
}

inline Indices up_to(Index size) {
  Indices indices(size);
  std::iota(indices.begin(), indices.end(), 0);
  return indices;
}

inline Indices inverse(const Indices& permutation) {
  Indices positions(permutation.size());
  for (Index k = 0; k < count(permutation); ++k) positions[permutation[k]] = k;
  return positions;
}

// A stable counting sort, by keys that are less than `keys`.
template <typename Key>
Indices sorted_by(const Indices& items, Index keys, Key key) {
  Indices next(keys + 1), sorted(items.size());
  for (Index item : items) ++next[key(item) + 1];
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (Index item : items) sorted[next[key(item)]++] = item;
  return sorted;
}

// The length, start and end of each run of equal lengths, as in linalg/runs.h.
template <typename Length>
Indices runs(Index first, Index last, Length length) {
  Indices found;
  for (Index start = first, end = first; start < last; start = end) {
    while (end < last && length(end) == length(start)) ++end;
    found.insert(found.end(), {length(start), start, end});
  }
  return found;
}

}  // namespace unrolled_qp::analysis
