// The factored KKT system of one working set.
//
// Each variable and row i has a value t and a multiplier l:
//
//     t = (x, Cx)        l = (z_box, v)        z_box = -(Px + q + C'v)
//
// A working set makes one of each pair the *given* one: t if i is active, and l if not. The other
// is *found* by the KKT system, whose unknowns are the inactive variables and the active rows.
#pragma once

#include <memory>

#include "../kkt/system.h"
#include "constants.h"

namespace unrolled_qp {
namespace {

struct Indices {
  const int32_t *first, *last;

  const int32_t* begin() const { return first; }
  const int32_t* end() const { return last; }
};

class Basis {
 public:
  virtual ~Basis() = default;

  // One with a factor of its own, for matrices that will not change.
  virtual std::unique_ptr<Basis> twin() const = 0;

  // Follows the first values, and says which matrices have changed after that.
  virtual void reload(bool P, bool G, bool A) = 0;
  virtual Products multiply(const Vector& xv) const = 0;
  virtual Products largest_terms(const Vector& xv) const = 0;
  // Whether P plus kConvexityTolerance times its diagonal is definite. It may spoil the factor.
  virtual bool is_plainly_convex(const Scalar* P) = 0;

  // `stiffness` is each multiplier's unit over its value's. The result is false if the working set
  // has too many unknowns.
  virtual bool factor(const Buffer<Mask>& is_active, const Vector& stiffness,
                      Scalar regularisation) = 0;

  // Turns changes of the given numbers into those of the found ones. If `only` is there, it may
  // leave out the found numbers that are neither listed nor unknowns.
  virtual void respond(Vector& change, const Indices* only) = 0;

  // The response to a unit change of one given number.
  Vector column(const Shape& shape, Index p) {
    Vector unit = shape.filled(0);
    shape.entries(unit)[p] = 1;
    respond(unit, nullptr);
    return unit;
  }

  double factor_work = 0, solve_work = 0, product_work = 0;
  Index least_block = 0;  // fewer changes of the working set never repay a new factor
};

inline Mask is_unknown(const Shape& shape, const Buffer<Mask>& is_active, Index i) {
  return shape.is_row(i) ? is_active[i] : ~is_active[i];
}

// The pack and the lane of variable or row `index`, counted as in `Shape::entries`.
struct Place {
  Index pack;
  int lane;

  Place(const Shape& shape, Index index)
      : pack((index + padding(shape)) / kWidth), lane((index + padding(shape)) % kWidth) {}
  static Index padding(const Shape& shape) { return shape.rows.first * kWidth - shape.n; }
};

// Calls `visit(index)` for each variable and row of which `test(pack)` holds, in order.
template <typename Test, typename Visit>
[[gnu::always_inline]] inline void each_where(const Shape& shape, Span packs, Test test,
                                              Visit visit) {
  for (Index i : packs) {
    for (unsigned lanes = lane_bits(test(i)); lanes; lanes &= lanes - 1)
      visit(i * kWidth + __builtin_ctz(lanes) - Place::padding(shape));
  }
}

template <typename Test>
Index count_where(const Shape& shape, Test test) {
  Integer counts{};
  for (Index i : shape.all) counts -= test(i);
  return across(counts, [](Integer a, Integer b) { return a + b; })[0];
}

}  // namespace
}  // namespace unrolled_qp
