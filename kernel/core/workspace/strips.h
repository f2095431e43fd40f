// The rows of [P; C] in strips of kWidth, so that a product finds a whole pack of results at once.
// A strip holds one pack for each column in which any of its rows has an entry.
#pragma once

#include "basis.h"

namespace unrolled_qp {
namespace {

class Strips {
 public:
  explicit Strips(const Matrices& kkt)
      : kkt_(kkt),
        shape_(kkt.shape),
        starts_(shape_.all.last + 1),
        columns_(std::min<Index>(kkt.values.size(), shape_.all.last * shape_.n)),
        values_(columns_.size() + 1),
        places_(kkt.values.size()),
        in_strip_(shape_.n) {}

  // Leaves out the entries that are `skippable(entry)` and zero. They must stay so.
  template <typename Skippable>
  void arrange(Skippable skippable) {
    const Rows& pattern = kkt_.tables->matrix;
    std::fill_n(in_strip_.data(), shape_.n, -1);
    int32_t next = 0;
    for (Index i : Span{0, shape_.n + shape_.m}) {
      const auto [strip, lane] = Place(shape_, i);
      if (i == 0 || lane == 0) starts_[strip] = next;
      for (Index p : Span{pattern.starts[i], pattern.starts[i + 1]}) {
        places_[p] = kWidth * columns_.size();  // which no product reads
        if (kkt_.values[p] == 0 && skippable(p)) continue;
        int32_t& place = in_strip_[pattern.columns[p]];
        if (place < starts_[strip]) {
          columns_[place = next++] = pattern.columns[p];
          values_[place] = kZero;
        }
        places_[p] = kWidth * place + lane;
      }
    }
    starts_[shape_.all.last] = next;
    load({0, kkt_.values.size()});
  }

  void load(Span entries) {
    Scalar* to = reinterpret_cast<Scalar*>(values_.data());
    for (Index p : entries) to[places_[p]] = kkt_.values[p];
  }

  Index packs() const { return starts_[shape_.all.last]; }

  // Pack i of (Px, Cx).
  template <typename Reduce = Sum>
  [[gnu::always_inline]] Pack times(Index i, const Scalar* x) const {
    const Pack* values = values_.data() + starts_[i];
    const int32_t* columns = columns_.data() + starts_[i];
    return reduce<Reduce>(Index{starts_[i + 1] - starts_[i]},
                          [=](Index k) { return values[k] * x[columns[k]]; });
  }

 private:
  const Matrices& kkt_;
  const Shape shape_;
  Buffer<int32_t> starts_, columns_;
  Vector values_;
  Buffer<int32_t> places_;    // of each stored entry, among the numbers of `values_`
  Buffer<int32_t> in_strip_;  // where each column was last put
};

}  // namespace
}  // namespace unrolled_qp
