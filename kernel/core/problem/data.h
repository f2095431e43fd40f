// Reading and checking the caller's data. Follows problem/validation.py and
// engine/core/preparation.py.
#pragma once

#include "../simd/group.h"
#include "problem.h"

namespace unrolled_qp {
namespace {

// The caller's P and C.
struct GivenMatrices {
  Matrices kkt;

  GivenMatrices(const Structure& structure, const Group& group, const DataArrays& data)
      : kkt(structure.system) {
    Entry* values = kkt.values.data();
    for (const Array* matrix : {&data.P, &data.G, &data.A}) {
      group.read(*matrix, values);
      values += matrix->length;
    }
    is_symmetric_ = symmetrise(structure);
  }

  Mask is_valid(const Structure& structure) const {
    const Entry* values = kkt.values.data();
    const Entry nothing = reduce<Sum>(kkt.values.size(), [=](Index p) { return values[p] * 0; });
    return (as_pack(nothing) == 0) & is_symmetric_ & is_convex(structure);
  }

 private:
  // One shifted factorisation shows it: all its pivots are positive.
  Mask is_convex(const Structure& structure) const {
    const Shape shape(kkt.shape.n, 0);
    const Pack allowance = kConvexityRounding * largest_in_P_;
    Vector diagonal = shape.blank();
    for (Index j : Span{0, shape.n}) {
      const Index p = structure.diagonal[j];
      shape.entries(diagonal)[j] = p < 0 ? Entry{} : kkt.values[p];
    }
    for (Index i : shape.all) diagonal[i] += allowance;
    const Mask is_signed = shape.all.all([&](Index i) { return diagonal[i] >= 0; });
    if (structure.is_diagonal) return is_signed;

    const Vector unit =
        shape.map([&](Index i) { return diagonal[i] > 0 ? 1 / sqrt(diagonal[i]) : 1; });
    Matrices P(structure.cost);
    std::copy_n(kkt.values.data(), structure.stored_in_P(), P.values.data());
    P = P.scaled(unit);
    const Products sums =
        P.with_each_value([](Entry value) { return magnitude(value); }).multiply(shape.filled(1));
    const Pack norm = max(shape.all.largest([&](Index i) { return sums.Px(i); }), 1);
    const Vector shift = shape.map(
        [&](Index i) { return allowance * unit[i] * unit[i] + kConvexityTolerance * norm; });
    return is_signed & ~factor(P, shift).has_bad_pivot;
  }

  // Averages P with its transpose, and says whether they differed by rounding alone.
  Mask symmetrise(const Structure& structure) {
    const Span stored{0, structure.stored_in_P()};
    Entry* values = kkt.values.data();
    Entry largest{}, excess{};
    for (Index p : stored) {
      const Index mirror = structure.mirror[p];
      if (mirror < p) continue;
      const Entry size = larger(magnitude(values[p]), magnitude(values[mirror]));
      const Entry difference = magnitude(values[p] - values[mirror]);
      largest = larger(size, largest);
      excess = larger(difference - kSymmetryTolerance * size, excess);
      values[mirror] = values[p] = (values[p] + values[mirror]) / 2;
    }
    largest_in_P_ = as_pack(largest);
    return as_pack(excess) <= kSymmetryCancellation * largest_in_P_;
  }

  Pack largest_in_P_;
  Mask is_symmetric_;
};

struct GivenVectors {
  Vector q, lower, upper, penalty;
  Pack offset;

  GivenVectors(const Shape& shape, const Group& group, const DataArrays& data)
      : q(shape.filled(0)),
        lower(shape.filled(-kInfinity)),
        upper(shape.filled(kInfinity)),
        penalty(shape.filled(kInfinity)),
        offset(group.number(data.offset)) {
    const Index of_G = shape.n, of_A = shape.n + data.h.length;
    group.read(data.q, shape.entries(q));
    group.read(data.lb, shape.entries(lower));
    group.read(data.ub, shape.entries(upper));
    group.read(data.h_lower, shape.entries(lower) + of_G);
    group.read(data.h, shape.entries(upper) + of_G);
    group.read(data.b, shape.entries(lower) + of_A);
    std::copy_n(shape.entries(lower) + of_A, data.b.length, shape.entries(upper) + of_A);
    group.read(data.penalty, shape.entries(penalty) + of_G);
  }

  Mask is_valid(const Shape& shape) const {
    return is_finite(offset) & shape.all.all([&](Index i) {
      const Mask has_room = (lower[i] < kInfiniteBound) & (upper[i] > -kInfiniteBound);
      return is_finite(q[i]) & has_room & (lower[i] <= upper[i]) & (penalty[i] > 0);
    });
  }
};

// What is absent is zero.
inline Point read_point(const Shape& shape, Index inequalities, const Group& group,
                        const PointArrays& arrays) {
  Point point = Point::zero(shape);
  group.read(arrays.x, shape.entries(point.xv));
  group.read(arrays.z, shape.entries(point.xv) + shape.n);
  group.read(arrays.y, shape.entries(point.xv) + shape.n + inequalities);
  group.read(arrays.z_box, shape.entries(point.z_box));
  return point;
}

inline void write_point(const Shape& shape, Index inequalities, const Group& group,
                        const PointArrays& arrays, const Point& point) {
  group.write(arrays.x, shape.entries(point.xv));
  group.write(arrays.z, shape.entries(point.xv) + shape.n);
  group.write(arrays.y, shape.entries(point.xv) + shape.n + inequalities);
  group.write(arrays.z_box, shape.entries(point.z_box));
}

}  // namespace
}  // namespace unrolled_qp
