// Units for the parts of a problem that P does not reach. Follows problem/linear_parts.py.
#pragma once

#include "equilibration.h"
#include "problem.h"

namespace unrolled_qp {
namespace {

template <typename Size>
DEVICE Mask are_far_apart(Span span, Size size) {
  Pack largest{};
  const Pack smallest = span.smallest(splat(kFar), [&](Index i) {
    const Pack own = size(i);
    largest = max(largest, own);
    return own > 0 ? own : kFar;
  });
  return some(kUnevenData * smallest < largest);
}

DEVICE inline Matrices links_of(const Matrices& kkt) {
  return kkt.with_each_value([](Entry a) { return a != 0 ? Entry{} + 1 : a; });
}

// Replaces each size by the largest in its part. That fails for a part that is too long a chain.
DEVICE_CALL inline Mask spread_over_parts(const Matrices& links, Vector& sizes, Mask changed) {
  for (int pass = 0; pass < kLongestPart && any(changed); ++pass) {
    const Vector nearby = links.largest_terms(sizes).of_C;
    changed &= links.shape.all.has([&](Index i) { return nearby[i] > sizes[i]; });
    for (Index i : links.shape.all) sizes[i] = max(sizes[i], nearby[i]);
  }
  return ~changed;
}

// Changes `DE`, in whose units `slopes` and `bounds` are, and says whether it may have.
DEVICE inline bool balance_linear_parts(const Matrices& kkt, const Vector& curvature, Vector slopes,
                                        const Buffer<Range>& bounds, Vector& DE) {
  const Shape& shape = kkt.shape;
  Mask is_wanted =
      shape.variables.has([&](Index i) { return shape.exists(i) & (curvature[i] == 0); });
  if (!any(is_wanted)) return false;
  const auto extent = [&](Index i) { return bounds[i].extent(); };
  const auto slope = [&](Index i) { return slopes[i]; };
  // The curved parts may have no slope and no bound, and then only their curvature can differ.
  const Pack most = shape.variables.largest([&](Index i) { return curvature[i]; });
  const Pack of_q = shape.variables.largest(slope), of_P = most * shape.all.largest(extent);
  const Pack lesser = min(of_q, of_P);
  is_wanted &= are_far_apart(shape.variables, slope) | are_far_apart(shape.all, extent) |
               ((lesser > 0) & (kUnevenData * lesser < max(of_q, of_P)));
  if (!any(is_wanted)) return false;

  const Matrices links = links_of(kkt);
  Vector is_curved = shape.map([&](Index i) { return curvature[i] > 0 ? splat(1) : 0; }, zero);
  is_wanted &= spread_over_parts(links, is_curved, is_wanted);
  is_wanted &= shape.variables.has([&](Index i) { return shape.exists(i) & (is_curved[i] == 0); });
  if (!any(is_wanted)) return false;
  Vector extents = shape.map(extent);
  is_wanted &= spread_over_parts(links, slopes, is_wanted);
  is_wanted &= spread_over_parts(links, extents, is_wanted);

  // Slope over extent is a curvature, and a part with both gets that of the others.
  const Pack root = inverse_root(most);
  const auto is_flat = [&](Index i) { return is_curved[i] == 0; };
  const Vector balanced = shape.map([&](Index i) {
    const Mask has_both = is_flat(i) & (slopes[i] > 0) & (extents[i] > 0);
    return has_both ? inverse_root(slopes[i] / extents[i]) / root : 1;
  });
  // A part with only one of them gets the size of the others.
  const auto is_settled = [&](Index i) {
    return ~is_flat(i) | ((slopes[i] > 0) & (extents[i] > 0));
  };
  const Pack size = shape.variables.largest([&](Index i) {
    return is_settled(i) ? (slopes[i] > 0 ? slopes[i] * balanced[i] * root * root : extents[i]) : 0;
  });
  const Pack usual = size > 0 ? size : 1;
  for (Index i : shape.all) {
    const Pack alone = slopes[i] > 0 ? usual / (slopes[i] * root * root) : extents[i] / usual;
    const Pack unit = is_settled(i) ? balanced[i] : rounded(alone);
    DE[i] *= is_wanted ? (shape.is_row(i) ? reciprocal(unit) : unit) : 1;
  }
  return true;
}

// Sets x to zero in each part whose finite bounds are all zero, which keeps it feasible.
DEVICE inline void clear_cones(const Problem& problem, Vector& x, Mask is_wanted) {
  if (!any(is_wanted)) return;
  Vector extents = problem.shape().map([&](Index i) { return problem.bounds[i].extent(); });
  is_wanted &= spread_over_parts(links_of(problem.kkt), extents, is_wanted);
  for (Index i : problem.shape().variables) x[i] = is_wanted & (extents[i] == 0) ? 0 : x[i];
}

}  // namespace
}  // namespace unrolled_qp
