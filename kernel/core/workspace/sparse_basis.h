// The sparse factor of the whole system. A huge diagonal takes a variable or row out of it, and
// that diagonal times its entry of the solution is then its found number.
#pragma once

#include "basis.h"

namespace unrolled_qp {
namespace {

// The multiply-adds of a factorisation.
inline double elimination_work(const Columns& columns) {
  double work = kLoopWork * columns.size + columns.entries();
  for (Index j : Span{0, columns.listed}) {
    const double length = columns.starts[j + 1] - columns.starts[j];
    work += length * std::min(length, 4 * kLoopWork + length / kVectorSpeed) / 2;
  }
  for (Index s : Span{0, columns.is_large ? columns.supernodes.count : 0}) {
    const Supernode& node = columns.supernodes.all[s];
    work += double(node.width) * node.height() * node.height() / 2 / kVectorSpeed;
  }
  return work;
}

// Of a step of FlexQP.
inline double step_work_of(const Structure& structure) {
  const Columns& factor = structure.system.factor;
  return elimination_work(factor) + 2 * (factor.entries() + structure.system.matrix.stored) +
         kStepWork * factor.size;
}

class SparseBasis final : public Basis {
 public:
  SparseBasis(const Structure& structure, const Matrices& kkt)
      : structure_(structure),
        kkt_(kkt),
        shape_(kkt.shape),
        columns_(structure.system.factor),
        factors_(columns_.entries()),
        work_(columns_.workspace()),
        is_outside_(shape_.all.last),
        diagonal_(shape_.all.last),
        column_starts_(shape_.n + 2),
        in_columns_(kkt.values.size() - structure.stored_in_P()) {
    list_columns_of_C();
    least_block = kLeastSparseBlock;
    factor_work = elimination_work(columns_);
    solve_work = 2 * columns_.entries() + 2 * columns_.size;
    product_work = 2 * kkt.values.size() + columns_.size;
  }

  std::unique_ptr<Basis> twin() const override {
    return std::make_unique<SparseBasis>(structure_, kkt_);
  }

  void reload(bool, bool, bool) override {}
  Products multiply(const Vector& xv) const override { return kkt_.multiply(xv); }
  Products largest_terms(const Vector& xv) const override { return kkt_.largest_terms(xv); }

  bool is_plainly_convex(const Scalar* P) override {
    const Columns& columns = structure_.cost.factor;
    Buffer<Scalar> shift(shape_.n), factors(columns.entries()), work(columns.workspace());
    for (Index j : Span{0, shape_.n}) {
      const Index p = structure_.diagonal[j];
      const bool is_absent = pattern().starts[j] == pattern().starts[j + 1];
      shift[j] = p >= 0 ? kConvexityTolerance * P[p] : is_absent;
    }
    const Eliminator eliminator(columns, factors.data(), shift.data(), work.data());
    eliminator.load(P);
    return eliminator.finish() != 0;
  }

  bool factor(const Buffer<Mask>& is_active, const Vector& stiffness,
              Scalar regularisation) override {
    for (Index i : shape_.all) {
      is_outside_[i] = ~is_unknown(shape_, is_active, i);
      const Pack weight = is_outside_[i] ? splat(kFar) : kSparseRegularisation * regularisation;
      diagonal_[i] = shape_.is_row(i) ? weight / stiffness[i] : weight * stiffness[i];
    }
    const Eliminator eliminator(columns_, factors_.data(), shape_.entries(diagonal_), work_.data());
    eliminator.load(kkt_.values.data());
    eliminator.finish();
    return true;
  }

  void respond(Vector& change, const Indices*) override {
    Vector side = shape_.map([&](Index i) { return is_outside_[i] ? 0 : -change[i]; },
                             [&](Index i) { return is_outside_[i] ? 0 : change[i]; });
    each_where(
        shape_, shape_.all, [&](Index i) { return is_outside_[i] & (change[i] != 0); },
        [&](Index i) { add_column(i, -shape_.entries(change)[i], shape_.entries(side)); });
    substitute(columns_, static_cast<const Scalar*>(factors_.data()), shape_.entries(side));
    for (Index i : shape_.all) change[i] = is_outside_[i] ? diagonal_[i] * side[i] : side[i];
  }

 private:
  struct InColumn {
    int32_t row, entry;
  };

  const Rows& pattern() const { return structure_.system.matrix; }

  // A counting sort.
  void list_columns_of_C() {
    const int32_t *starts = pattern().starts, *columns = pattern().columns;
    int32_t* next = column_starts_.data() + 1;
    std::fill_n(column_starts_.data(), column_starts_.size(), 0);
    for (Index p : Span{structure_.stored_in_P(), pattern().stored}) ++next[columns[p] + 1];
    for (Index j : Span{0, shape_.n}) next[j + 1] += next[j];
    for (int32_t i = shape_.n; i < shape_.n + shape_.m; ++i) {
      for (int32_t p = starts[i]; p < starts[i + 1]; ++p) in_columns_[next[columns[p]]++] = {i, p};
    }
  }

  // Of the symmetric matrix [P C'; C 0].
  void add_column(Index i, Scalar weight, Scalar* to) const {
    const Scalar* values = kkt_.values.data();
    add_row<Sum>(pattern(), i, values, weight, to);
    if (i >= shape_.n) return;
    for (Index k : Span{column_starts_[i], column_starts_[i + 1]})
      to[in_columns_[k].row] += weight * values[in_columns_[k].entry];
  }

  const Structure& structure_;
  const Matrices& kkt_;
  const Shape shape_;
  const Columns& columns_;
  Buffer<Scalar> factors_, work_;
  Buffer<Mask> is_outside_;
  Vector diagonal_;
  Buffer<int32_t> column_starts_;
  Buffer<InColumn> in_columns_;
};

}  // namespace
}  // namespace unrolled_qp
