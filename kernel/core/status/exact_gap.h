// The duality gap, to more digits than its terms have. Follows engine/status/exact_gap.py.
#pragma once

#include "../problem/equilibration.h"
#include "../problem/problem.h"

namespace unrolled_qp {
namespace {

// The nearest of few levels up to `largest`. Adding a huge number rounds the other digits away.
template <typename Value>
DEVICE Value leading(Value value, Value largest) {
  const Value huge = 3 * largest / (kLeadingLevels * kEps);
  return (value + huge) - huge;
}

// A sum of products, as that of the leading parts, which is exact, and a far smaller rest.
struct SplitSum {
  Pack exact, rest, size_of_rest;

  template <typename A, typename B>
  DEVICE static SplitSum of(Span span, A a, B b) {
    const Pack most_a = rounded(span.largest([&](Index i) { return abs(a(i)); }));
    const Pack most_b = rounded(span.largest([&](Index i) { return abs(b(i)); }));
    Pack exact{}, rest{}, size{};
    for (Index i : span) {
      const Pack high_a = leading(a(i), most_a), high_b = leading(b(i), most_b);
      const Pack first = high_a * (b(i) - high_b), second = (a(i) - high_a) * b(i);
      exact += high_a * high_b;
      rest += first + second;
      size += abs(first) + abs(second);
    }
    return {total(exact), total(rest), total(size)};
  }
};

// Whether the gap is certainly at most `limit`. It is not known for a problem with soft rows.
DEVICE inline Mask is_gap_below(const Problem& problem, const Iterate& at, Pack limit,
                                Mask is_wanted) {
  const Shape& shape = problem.shape();
  if (!any(is_wanted)) return kFalse;
  const auto x = [&](Index i) { return at.x(i); };
  const Vector entries = problem.kkt.curvature();
  const Pack most_P = rounded(shape.variables.largest([&](Index i) { return entries[i]; }));
  const Pack most_x = rounded(shape.variables.largest([&](Index i) { return abs(x(i)); }));
  const auto high = [&](Entry value) { return leading(value, as_entry(most_P)); };
  const Matrices high_P = problem.kkt.with_each_value(high);
  const Matrices low_P = problem.kkt.with_each_value([&](Entry p) { return p - high(p); });
  const Vector high_x = shape.map([&](Index i) { return leading(x(i), most_x); }, zero);
  const Vector exact_Px = high_P.multiply(high_x).of_P;
  const Vector first = high_P.multiply(shape.map([&](Index i) { return x(i) - high_x[i]; })).of_P;
  const Vector second = low_P.multiply(at.xv).of_P;

  const auto multiplier = [&](Index i) { return problem.multiplier(at, i); };
  const SplitSum sums[] = {SplitSum::of(shape.variables, x, [&](Index i) { return exact_Px[i]; }),
                           SplitSum::of(shape.variables, x, [&](Index i) { return problem.q[i]; }),
                           SplitSum::of(shape.all, multiplier, [&](Index i) {
                             return problem.bounds[i].at(multiplier(i));
                           })};
  Pack exact{}, rest = shape.variables.sum([&](Index i) { return x(i) * (first[i] + second[i]); });
  Pack size =
      shape.variables.sum([&](Index i) { return abs(x(i)) * (abs(first[i]) + abs(second[i])); });
  for (const SplitSum& sum : sums) {
    // Knuth's two-sum keeps what adding the exact parts rounds away.
    const Pack added = exact + sum.exact, second_share = added - exact;
    rest += sum.rest + ((exact - (added - second_share)) + (sum.exact - second_share));
    size += sum.size_of_rest;
    exact = added;
  }
  const Mask is_hard = shape.rows.all([&](Index i) { return problem.penalty[i] == kFar; });
  return is_wanted & is_hard & (abs(exact + rest) + kCancellationRounding * kEps * size <= limit);
}

}  // namespace
}  // namespace unrolled_qp
