// A dense factor of the unknowns alone. Active variables and inactive rows stay out of it.
#pragma once

#include "basis.h"
#include "dense_factor.h"
#include "strips.h"

namespace unrolled_qp {
namespace {

class DenseBasis final : public Basis {
 public:
  DenseBasis(const Structure& structure, const Matrices& kkt, std::shared_ptr<Strips> strips = {})
      : structure_(structure),
        kkt_(kkt),
        pattern_(structure.system.matrix),
        shape_(kkt.shape),
        capacity_(shape_.n + std::min(shape_.m, 2 * shape_.n + kMostExchanges)),
        strips_(strips ? strips : std::make_shared<Strips>(kkt)),
        factor_(capacity_),
        is_outside_(shape_.all.last),
        unknowns_(shape_.n + shape_.m),
        positions_(shape_.n),
        packed_(Shape::packs(capacity_)) {
    least_block = kLeastDenseBlock;
  }

  std::unique_ptr<Basis> twin() const override {
    return std::make_unique<DenseBasis>(structure_, kkt_, strips_);
  }

  void reload(bool P, bool G, bool A) override {
    const int32_t* starts = pattern_.starts;
    const Index ends[] = {0, starts[shape_.n], starts[shape_.n + structure_.inequalities],
                          pattern_.stored};
    // A matrix that has changed once may have other zeros the next time.
    if (product_work == 0 || P > varies_[0] || G > varies_[1] || A > varies_[2]) {
      varies_[0] |= P, varies_[1] |= G, varies_[2] |= A;
      strips_->arrange([&](Index p) { return !varies_[(p >= ends[1]) + (p >= ends[2])]; });
      return estimate_work(shape_.n + shape_.m - structure_.inequalities);
    }
    if (P) strips_->load({ends[0], ends[1]});
    if (G) strips_->load({ends[1], ends[2]});
    if (A) strips_->load({ends[2], ends[3]});
  }

  Products multiply(const Vector& xv) const override { return reduce<Sum>(xv); }

  Products largest_terms(const Vector& xv) const override { return reduce<Largest>(xv); }

  bool is_plainly_convex(const Scalar* P) override {
    factor_.clear(shape_.n);
    for (Index i : Span{0, shape_.n}) {
      Scalar* row = factor_.row(i);
      for (Index p = pattern_.starts[i]; p <= structure_.diagonal[i]; ++p)
        row[pattern_.columns[p] * kWidth] = P[p];
      row[i * kWidth] *= 1 + kConvexityTolerance;
    }
    return factor_.decompose(shape_.n, [](Index) { return kTinyPivot; });
  }

  bool factor(const Buffer<Mask>& is_active, const Vector& stiffness,
              Scalar regularisation) override {
    for (Index i : shape_.all)
      is_outside_[i] = shape_.exists(i) & ~is_unknown(shape_, is_active, i);
    const auto is_inside = [&](Index i) { return shape_.exists(i) & ~is_outside_[i]; };
    size_ = 0;
    each_where(shape_, shape_.variables, is_inside, [&](Index j) { unknowns_[size_++] = j; });
    variables_ = size_;
    each_where(shape_, shape_.rows, is_inside, [&](Index i) { unknowns_[size_++] = i; });
    if (size_ > capacity_) return false;

    std::fill_n(positions_.data(), shape_.n, -1);
    for (Index k : Span{0, variables_}) positions_[unknowns_[k]] = k;
    factor_.clear(size_);
    for (Index k : Span{0, size_}) {
      Scalar* row = factor_.row(k);
      const Index i = unknowns_[k], first = pattern_.starts[i], last = pattern_.starts[i + 1];
      const Scalar* values = kkt_.values.data() + first;
      if (last - first == shape_.n) {
        for (Index j : Span{0, std::min(k + 1, variables_)}) row[j * kWidth] = values[unknowns_[j]];
        continue;
      }
      for (Index p : Span{0, last - first}) {
        const Index j = positions_[pattern_.columns[first + p]];
        if (0 <= j && j <= k) row[j * kWidth] = values[p];
      }
    }
    const Scalar* stiff = shape_.entries(stiffness);
    factor_.decompose(variables_, [&](Index k) {
      return k < variables_ ? regularisation * stiff[unknowns_[k]]
                            : regularisation / stiff[unknowns_[k]];
    });
    estimate_work(size_);
    return !Deadline::Watch::sees_interrupt();
  }

  void respond(Vector& change, const Indices* only) override {
    const Index n = shape_.n;
    Vector known = shape_.map([&](Index i) { return is_outside_[i] ? change[i] : 0; });
    Scalar *u = shape_.entries(known), *side = shape_.entries(change);

    // The given changes outside the system move to its right-hand side.
    bool moves_variables = false;
    each_where(
        shape_, shape_.all, [&](Index i) { return known[i] != 0; },
        [&](Index i) { add_row(i, u[i], side), moves_variables |= i < n; });
    Scalar* packed = reinterpret_cast<Scalar*>(packed_.data());
    if (size_ > 0) packed_[(size_ - 1) / kWidth] = kZero;
    for (Index k : Span{0, variables_}) packed[k] = -side[unknowns_[k]];
    for (Index k : Span{variables_, size_})
      packed[k] = side[unknowns_[k]] - (moves_variables ? row_times(unknowns_[k], u) : 0);
    factor_.substitute(packed_.data());
    for (Index k : Span{0, size_}) u[unknowns_[k]] = packed[k];

    // The found numbers outside the system are entries of (z_box, Cx).
    const bool has_bounds = variables_ < n && !(only && only->first == only->last);
    const Vector Ctv = has_bounds ? transposed_product<Sum>(known) : Vector();
    const auto find = [&](Index i) {
      if (!any(is_outside_[i])) return known[i];
      const Pack product = strips_->times(i, u);
      return is_outside_[i] ? (shape_.is_row(i) ? product : -(product + Ctv[i])) : known[i];
    };
    if (only) {
      for (Index i : shape_.all) change[i] = known[i];
      for (Index i : *only) change[Place(shape_, i).pack] = find(Place(shape_, i).pack);
    } else {
      for (Index i : shape_.all) change[i] = find(i);
    }
  }

 private:
  Scalar row_times(Index i, const Scalar* x) const {
    return unrolled_qp::row_times<Sum>(pattern_, i, kkt_.values.data(), x);
  }

  template <typename Reduce = Sum>
  void add_row(Index i, Scalar weight, Scalar* to) const {
    unrolled_qp::add_row<Reduce>(pattern_, i, kkt_.values.data(), weight, to);
  }

  template <typename Reduce>
  Products reduce(const Vector& xv) const {
    Products out{Vector(shape_.all.last), transposed_product<Reduce>(xv)};
    const Scalar* x = shape_.entries(xv);
    for (Index i : shape_.variables) out.of_P[i] = strips_->times<Reduce>(i, x);
    for (Index i : shape_.rows) out.of_C[i] = strips_->times<Reduce>(i, x);
    return out;
  }

  void estimate_work(double size) {
    product_work = strips_->packs() + kLoopWork * (shape_.all.last + size);
    factor_work = size * size * (size / 6 / kBlockedSpeed + 1) + 4 * kLoopWork * size;
    solve_work = size * size / kVectorSpeed + kLoopWork * size + product_work / 2;
  }

  // A row without a multiplier costs nothing.
  template <typename Reduce>
  Vector transposed_product(const Vector& xv) const {
    Vector product = shape_.filled(0);
    each_where(
        shape_, shape_.rows, [&](Index i) { return xv[i] != 0; },
        [&](Index i) { add_row<Reduce>(i, shape_.entries(xv)[i], shape_.entries(product)); });
    return product;
  }

  const Structure& structure_;
  const Matrices& kkt_;
  const Rows& pattern_;
  const Shape shape_;
  const Index capacity_;
  bool varies_[3] = {};  // of P, G and A
  const std::shared_ptr<Strips> strips_;
  DenseFactor factor_;
  Buffer<Mask> is_outside_;
  Index size_ = 0, variables_ = 0;
  Buffer<int32_t> unknowns_, positions_;  // the second are the variables' among the first, or -1
  Vector packed_;
};

}  // namespace
}  // namespace unrolled_qp
