// The factor from which all problems with the same matrices start. It keeps the columns of its
// tableau, so that an exchange needs no solve once any problem has made it. Nor does a change of a
// few given numbers, such as a controller's state.
#pragma once

#include <memory>
#include <vector>

#include "basis.h"

namespace unrolled_qp {
namespace {

class CommonBasis {
 public:
  CommonBasis(const Shape& shape, std::unique_ptr<Basis> basis)
      : basis(std::move(basis)),
        shape_(shape),
        columns_(shape.n + shape.m),
        room_(kKeptColumnBytes / (shape.all.last * sizeof(Pack))) {}

  bool holds(const Buffer<Mask>& wanted) const {
    const auto is_same = [&](Index i) { return wanted[i] == is_active[i]; };
    return is_active.size() > 0 && any(shape_.all.all(is_same));
  }

  bool factor(Buffer<Mask> wanted, const Vector& stiffness) {
    for (Index i = 0; kept_ > 0; ++i) kept_ -= std::exchange(columns_[i], {}).size() > 0;
    is_active = std::move(wanted);
    return basis->factor(is_active, stiffness, kLeastPivot);
  }

  // It lasts until the next call.
  const Vector& column(Index p) {
    if (columns_[p].size() > 0) return columns_[p];
    Vector& place = kept_ < room_ ? (++kept_, columns_[p]) : spare_;
    return place = refined_column(p);
  }

  // As the basis does. The result is the work.
  double respond(Vector& change, const Indices* only) {
    const auto is_changed = [&](Index i) { return change[i] != 0; };
    const Index changes = count_where(shape_, is_changed);
    const double work = changes * (kLoopWork + shape_.all.last);
    if (changes > kMostSummedColumns || work > kSolvesForAccuracy * basis->solve_work)
      return basis->respond(change, only), basis->solve_work;
    Vector sum = shape_.filled(0);
    each_where(shape_, shape_.all, is_changed, [&](Index p) {
      const Scalar amount = shape_.entries(change)[p];
      const Pack* own = column(p).data();
      for (Index i : shape_.all) sum[i] += amount * own[i];
    });
    change = std::move(sum);
    return work;
  }

  const std::unique_ptr<Basis> basis;
  Buffer<Mask> is_active;

 private:
  // Without the error of the regularisation, so that one Newton step reaches the tolerance.
  Vector refined_column(Index p) const {
    Vector found = basis->column(shape_, p), given = shape_.filled(0);
    shape_.entries(given)[p] = 1;
    const auto is_found = [&](Index i) { return is_unknown(shape_, is_active, i); };
    const Products of =
        basis->multiply(shape_.map([&](Index i) { return is_found(i) ? found[i] : given[i]; }));
    Vector left =
        shape_.map([&](Index i) { return is_found(i) ? given[i] + of.Px(i) + of.Ctv(i) : 0; },
                   [&](Index i) { return is_found(i) ? given[i] - of.Cx(i) : 0; });
    basis->respond(left, nullptr);
    for (Index i : shape_.all) found[i] += left[i];
    return found;
  }

  const Shape shape_;
  std::vector<Vector> columns_;
  Vector spare_;
  const Index room_;
  Index kept_ = 0;
};

}  // namespace
}  // namespace unrolled_qp
