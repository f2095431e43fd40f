// The most memory that a call can take from a pool, which sizes its arena.
//
// Each term is the most buffers of one kind that are in use at once, on the deepest path through
// the solver. tests/export/test_memory.py and tests/kernel/test_cuda.py check the sums.
#pragma once

#include <initializer_list>

#include "call.h"
#include "generated/constants.h"
#include "memory.h"
#include "simd/vectors.h"

namespace unrolled_qp {

// By default, for a single problem in float64 on the CPU.
struct MemoryBound {
  int64_t lanes = kVectorBytes / sizeof(double), entries_per_pack = lanes;
  int64_t scalar_bytes = sizeof(double);

  // The block of a buffer that has so many packs for each one of a `Vector` of this shape.
  size_t of_vector(int64_t n, int64_t m, int64_t each = 1) const {
    return Pool::block_for((packs(n) + packs(m)) * each * lanes * scalar_bytes);
  }

  // For any number of solves, whatever their data, settings and outputs.
  size_t of_solves(const Structure& structure, int64_t hidden_units) const {
    const Rows& matrix = structure.system.matrix;
    const Columns &factor = structure.system.factor, &for_primary = structure.for_primary;
    const auto vector = [&](int64_t each) { return of_vector(matrix.n, matrix.m, each); };

    size_t bytes = 56 * vector(1) + 3 * vector(2);  // the second are bounds
    bytes += 5 * of_entries(matrix.stored) + of_factor(factor);
    if (for_primary.starts != factor.starts) {
      const int64_t kept = for_primary.starts[for_primary.varying.first];
      bytes += of_entries(for_primary.entries()) + of_entries(for_primary.entries() - kept);
    }

    // The interior-point method's weights, directions, sides, variables and linearised terms.
    bytes += vector(3) + 2 * vector(4);
    for (int pairs : {2, 4})
      bytes += vector(3 + pairs) + 3 * vector(2 + 2 * pairs) + vector(8 + pairs);

    // The policy works in float32, on one number of rows as the primary and another as the
    // fallback.
    const auto floats = [&](int64_t each) {
      return Pool::block_for(each * (packs(matrix.n) + packs(matrix.m) + 1) * lanes *
                             sizeof(float));
    };
    bytes += 2 * (6 * floats(1) + floats(3) + floats(kFastFeatures - 3));
    bytes += Pool::block_for(hidden_units * lanes * scalar_bytes) + 4 * Pool::block_for(0);

    // The convexity test.
    bytes += 10 * of_vector(matrix.n, 0);
    if (structure.is_diagonal) return bytes;
    return bytes + 2 * of_entries(structure.stored_in_P()) + of_factor(structure.cost.factor);
  }

  // Likewise. The deepest path is that of a singular system, which keeps three factors.
  size_t of_gradients(const Structure& structure) const {
    const Rows& matrix = structure.system.matrix;
    const Sizes sizes = structure.sizes(0);
    size_t bytes = 40 * of_vector(matrix.n, matrix.m) + of_vector(matrix.n, matrix.m, 2);
    bytes += 2 * of_entries(matrix.stored) + 3 * of_factor(structure.system.factor);
    for (int64_t length : {sizes.n, sizes.stored_in_P, sizes.stored_in_G, sizes.stored_in_A})
      bytes += of_entries(length);
    return bytes;
  }

 private:
  int64_t packs(int64_t entries) const {
    return (entries + entries_per_pack - 1) / entries_per_pack;
  }

  size_t of_entries(int64_t length) const { return of_vector(length, 0); }

  // With what making and using it takes.
  size_t of_factor(const Columns& factor) const {
    const size_t bytes = of_entries(factor.entries()) + of_entries(factor.workspace());
    if (!factor.is_large) return bytes;
    const auto indices = [](int64_t length) { return Pool::block_for(length * sizeof(int32_t)); };
    const int64_t tallest = factor.supernodes.tallest;
    return bytes + of_entries(kSupernodeWidth * kSupernodeWidth) + indices(factor.size) +
           2 * indices(tallest) + of_entries(tallest);
  }
};

}  // namespace unrolled_qp
