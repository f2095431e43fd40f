// The few problems of a batch that show how to solve the others, and their typical active set.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "../call.h"
#include "constants.h"

namespace unrolled_qp {

using Members = std::vector<int64_t>;  // of a batch
using Steps = std::vector<int32_t>;    // as in working_set.h

inline Members evenly_spaced(const int64_t* members, size_t size, size_t count) {
  Members chosen(count);
  for (size_t k = 0; k < count; ++k) chosen[k] = members[(2 * k + 1) * size / (2 * count)];
  return chosen;
}

// From the signs of the multipliers. The rows of A are left at zero.
inline Steps steps_at(const PointArrays& point, int64_t member) {
  std::vector<double> multipliers;
  for (const Array* array : {&point.z_box, &point.z}) {
    const double* own = static_cast<const double*>(array->data) + member * array->length;
    multipliers.insert(multipliers.end(), own, own + array->length);
  }
  double largest = 0;
  for (double multiplier : multipliers) largest = std::max(largest, std::abs(multiplier));
  const double noise = kMultiplierNoise * largest;
  Steps steps(multipliers.size() + point.y.length);
  std::transform(multipliers.begin(), multipliers.end(), steps.begin(),
                 [&](double multiplier) { return (multiplier > noise) - (multiplier < -noise); });
  return steps;
}

// The set that differs least from the others, or none if they have too little in common. A vote on
// each constraint could give a set whose rows are dependent.
inline Steps typical_set(const PointArrays& point, const Members& solved) {
  std::vector<Steps> sets;
  for (int64_t member : solved) sets.push_back(steps_at(point, member));
  std::vector<int64_t> differences(sets.size());
  for (size_t k = 0; k < sets.size(); ++k) {
    for (const Steps& other : sets) {
      differences[k] = std::inner_product(other.begin(), other.end(), sets[k].begin(),
                                          differences[k], std::plus(), std::not_equal_to());
    }
  }
  const auto least = std::min_element(differences.begin(), differences.end());
  Steps& typical = sets[least - differences.begin()];
  const double active = typical.size() - std::count(typical.begin(), typical.end(), 0);
  const double allowed = std::max(kFewDifferences, kDifferingShare * active);
  return *least <= allowed * (sets.size() - 1) ? std::move(typical) : Steps();
}

}  // namespace unrolled_qp
