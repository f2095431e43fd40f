// A priority queue for small integer keys: a doubly linked list for each degree.
#pragma once

#include <algorithm>

#include "indices.h"

namespace unrolled_qp::analysis {

class DegreeLists {
 public:
  // The links after those of the unknowns are the lists' heads, and the last one ends every list.
  explicit DegreeLists(Index size)
      : size_(size), least_(size), end_(2 * size), links_(end_ + 1, {end_, end_}) {}

  void insert(Index unknown, Index degree) {
    const Index head = size_ + degree, next = links_[head].next;
    links_[unknown] = {head, next};
    links_[head].next = links_[next].previous = unknown;
    least_ = std::min(least_, degree);
  }

  void remove(Index unknown) {
    const auto [previous, next] = links_[unknown];
    links_[previous].next = next;
    links_[next].previous = previous;
  }

  // Among equals, the one that was inserted last.
  Index pop_least() {
    while (links_[size_ + least_].next == end_) ++least_;
    const Index unknown = links_[size_ + least_].next;
    remove(unknown);
    return unknown;
  }

 private:
  struct Link {
    Index previous, next;
  };

  Index size_, least_, end_;
  std::vector<Link> links_;
};

}  // namespace unrolled_qp::analysis
