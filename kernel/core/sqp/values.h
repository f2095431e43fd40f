// Vectors of float64, made and reduced by functions of their indices.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "../generated/constants.h"
#include "../memory.h"
#include "program.h"

namespace unrolled_qp::sqp {

using namespace float64;  // its constants
using std::abs;
using std::max;
using std::min;

constexpr double kInfinity = std::numeric_limits<double>::infinity();

using Values = Buffer<double>;

template <typename Entry>
Values tabulate(Index size, Entry entry) {
  Values values(size);
  double* __restrict to = values.data();
  for (Index i = 0; i < size; ++i) to[i] = entry(i);
  return values;
}

inline Values filled(Index size, double value) {
  return tabulate(size, [=](Index) { return value; });
}

// Several partial results, since each operation would otherwise wait for the last.
template <typename Term, typename Join>
double reduce(Index size, Term term, Join join) {
  double parts[4] = {};
  Index i = 0;
  for (; i + 4 <= size; i += 4) {
    for (int k = 0; k < 4; ++k) parts[k] = join(parts[k], term(i + k));
  }
  for (; i < size; ++i) parts[0] = join(parts[0], term(i));
  return join(join(parts[0], parts[1]), join(parts[2], parts[3]));
}

template <typename Term>
double sum(Index size, Term term) {
  return reduce(size, term, [](double a, double b) { return a + b; });
}

template <typename Term>
double largest_magnitude(Index size, Term term) {
  return reduce(size, term, [](double a, double b) { return max(a, abs(b)); });
}

inline double largest_magnitude(const Values& values) {
  return largest_magnitude(values.size(), [&](Index i) { return values[i]; });
}

template <typename Test>
bool all_of(Index size, Test test) {
  Index i = 0;
  while (i < size && test(i)) ++i;
  return i == size;
}

inline double dot(const Values& a, const Values& b) {
  return sum(a.size(), [&](Index i) { return a[i] * b[i]; });
}

inline bool is_finite(const Values& values) {
  return sum(values.size(), [&](Index i) { return 0 * values[i]; }) == 0;
}

inline double sign(double value) { return (value > 0) - (value < 0); }

// It keeps a NaN.
inline double clip(double value, double lower, double upper) {
  return min(max(value, lower), upper);
}

// a + factor b
inline Values plus(const Values& a, double factor, const Values& b) {
  return tabulate(a.size(), [&](Index i) { return a[i] + factor * b[i]; });
}

inline Values between(const Values& a, const Values& b, double share) {
  return tabulate(a.size(), [&](Index i) { return a[i] + share * (b[i] - a[i]); });
}

struct Point {
  Values x, v, z_box;

  bool is_finite() const { return sqp::is_finite(x) && sqp::is_finite(v) && sqp::is_finite(z_box); }
};

inline Point plus(const Point& a, double factor, const Point& b) {
  return {plus(a.x, factor, b.x), plus(a.v, factor, b.v), plus(a.z_box, factor, b.z_box)};
}

inline Point between(const Point& a, const Point& b, double share) {
  return {between(a.x, b.x, share), between(a.v, b.v, share), between(a.z_box, b.z_box, share)};
}

}  // namespace unrolled_qp::sqp
