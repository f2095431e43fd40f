// A workspace's own copy of its problem, with the checks and the equilibration of its matrices.
#pragma once

#include <array>
#include <memory>
#include <optional>

#include "../problem/data.h"
#include "../problem/equilibration.h"
#include "../workspace.h"
#include "dense_basis.h"
#include "sparse_basis.h"

namespace unrolled_qp {
namespace {

inline Scalar* numbers(const Array& array) { return static_cast<Scalar*>(array.data); }

inline void copy(const Array& from, const Array& to) {
  if (from && to) std::memmove(to.data, from.data, to.length * sizeof(Scalar));
}

class KeptData {
 public:
  using Flags = std::array<bool, 3>;  // of P, G and A

  struct Outcome {
    bool is_valid;
    bool has_new_matrices;  // which may spoil the basis's factor, even if they are refused
  };

  // It has no values until its first update, which must give all of these arrays.
  KeptData(const Structure& structure, const Group& group, const DataArrays& present)
      : arrays(present),
        kkt(structure.system),
        vectors(kkt.shape, group, present),
        is_dense(prefers_dense(structure)),
        structure_(structure),
        group_(group),
        of_vectors_(3 * (kkt.shape.n + kkt.shape.m) + 1),
        symmetric_P_(structure.stored_in_P()) {
    const auto place = [](auto& members, DataArrays& arrays, Scalar* next) {
      for (auto member : members) {
        if (Array& array = arrays.*member) array.data = std::exchange(next, next + array.length);
      }
    };
    place(kMatrices, arrays, kkt.values.data());
    place(kVectors, arrays, of_vectors_.data());
    if (is_dense) {
      basis = std::make_unique<DenseBasis>(structure, kkt);
    } else {
      basis = std::make_unique<SparseBasis>(structure, kkt);
    }
  }

  static bool prefers_dense(const Structure& structure) {
    const double unknowns = structure.system.factor.size - structure.inequalities;
    return unknowns <= kMostDenseUnknowns &&
           unknowns * unknowns / 2 <= kDenseEntries * structure.system.factor.entries();
  }

  // For a batch, so that nothing depends on the order of the updates. An equilibration then serves
  // only its own problem, but that of `first` serves all that are near it.
  void anchor_at(const DataArrays& first, Flags varies) {
    for (auto member : kMatrices) copy(first.*member, arrays.*member);
    anchor_ = equilibrate_matrices(kkt);
    then_ = kkt.largest_terms(anchor_.DE);
    varies_ = varies;
  }

  bool holds_already(const DataArrays& changes) const {
    const auto differs = [&](Member member) { return is_new(changes.*member, arrays.*member); };
    return std::none_of(std::begin(kVectors), std::end(kVectors), differs) &&
           std::none_of(std::begin(kMatrices), std::end(kMatrices), differs);
  }

  Outcome update(const DataArrays& changes) {
    DataArrays next = arrays;
    for (auto member : kVectors) {
      if (changes.*member && next.*member) next.*member = changes.*member;
    }
    GivenVectors next_vectors(kkt.shape, group_, next);
    if (!any(next_vectors.is_valid(kkt.shape))) return {false, false};

    const bool has_G = is_new(changes.G, arrays.G), has_A = is_new(changes.A, arrays.A);
    const bool has_P = is_new(changes.P, arrays.P), has_matrices = has_P || has_G || has_A;
    if ((has_G && !is_finite_array(changes.G)) || (has_A && !is_finite_array(changes.A)))
      return {false, false};
    const bool is_plain = has_P ? is_plainly_valid(changes.P) : has_plain_P_;
    // A P at the edge of convexity has an allowance that depends on the bounds.
    if (!is_plain && (has_P || changes.lb || changes.ub) &&
        !is_valid_in_full(has_P ? changes.P : arrays.P, next_vectors)) {
      return {false, has_P};
    }

    for (auto member : kVectors) copy(changes.*member, arrays.*member);
    vectors = std::move(next_vectors);
    has_plain_P_ = is_plain;
    if (has_P) std::copy_n(symmetric_P_.data(), arrays.P.length, kkt.values.data());
    if (has_G) copy(changes.G, arrays.G);
    if (has_A) copy(changes.A, arrays.A);
    if (has_matrices || !has_values_) {
      const auto [P, G, A] = has_values_ ? Flags{has_P, has_G, has_A} : varies_.value_or(Flags{});
      basis->reload(P, G, A);
      keep_equilibrated();
    }
    has_values_ = true;
    return {true, has_matrices};
  }

  DataArrays arrays;  // its matrices are the values of `kkt`
  Matrices kkt;
  GivenVectors vectors;
  Equilibration equilibration;
  const bool is_dense;
  std::unique_ptr<Basis> basis;

 private:
  using Member = Array DataArrays::*;
  static constexpr Member kMatrices[] = {&DataArrays::P, &DataArrays::G, &DataArrays::A};
  static constexpr Member kVectors[] = {&DataArrays::q,      &DataArrays::h_lower, &DataArrays::h,
                                        &DataArrays::b,      &DataArrays::lb,      &DataArrays::ub,
                                        &DataArrays::offset, &DataArrays::penalty};

  bool is_new(const Array& given, const Array& kept) const {
    return given && kept &&
           (!has_values_ || std::memcmp(given.data, kept.data, kept.length * sizeof(Scalar)));
  }

  static bool is_finite_array(const Array& array) {
    // The squares of huge numbers overflow, so only then are they looked at one by one.
    const Scalar *first = numbers(array), *last = first + array.length;
    return dot(first, first, array.length) < kInfinity ||
           std::all_of(first, last, [](Scalar value) { return std::isfinite(value); });
  }

  // A quick test that accepts most matrices, and none that the full one refuses. It leaves the
  // average of P and its transpose in `symmetric_P_`.
  bool is_plainly_valid(const Array& given) {
    const Scalar* P = numbers(given);
    Scalar* average = symmetric_P_.data();
    const int32_t* mirror = structure_.mirror;
    Pack excess{}, largest{};
    const auto average_of = [&](Pack own, Pack other) {
      excess = max(excess, abs(own - other) - kSymmetryTolerance * abs(own));
      largest = max(largest, abs(own));
      return (own + other) / 2;
    };
    Index p = 0;
    for (; p + kWidth <= given.length; p += kWidth) {
      Pack other;
      for (int lane = 0; lane < kWidth; ++lane) other[lane] = P[mirror[p + lane]];
      store(average + p, average_of(load(P + p), other));
    }
    for (; p < given.length; ++p) average[p] = average_of(splat(P[p]), splat(P[mirror[p]]))[0];

    largest = across(largest, [](Pack a, Pack b) { return max(a, b); });
    if (any(excess > kSymmetryCancellation * largest) || !is_finite_array(single(average, p)))
      return false;
    if (structure_.is_diagonal) return *std::min_element(P, P + p) >= 0;
    return basis->is_plainly_convex(average);
  }

  bool is_valid_in_full(const Array& P, const GivenVectors& next_vectors) const {
    const Buffer<Scalar> no_rows = zeros(kkt.values.size() - P.length);
    const GivenMatrices matrices(structure_, group_, {P, single(no_rows.data(), no_rows.size())});
    return any(matrices.is_valid(structure_, matrices.check(structure_), next_vectors));
  }

  static Buffer<Scalar> zeros(Index size) {
    Buffer<Scalar> values(size);
    std::fill_n(values.data(), size, 0);
    return values;
  }

  bool is_near(const Equilibration& earlier) const {
    const Products now = basis->largest_terms(earlier.DE);
    const auto agree = [](Pack a, Pack b) {
      return (a <= kEquilibrationDrift * b) & (b <= kEquilibrationDrift * a);
    };
    return any(kkt.shape.variables.all([&](Index i) { return agree(now.Px(i), then_.Px(i)); }) &
               kkt.shape.all.all([&](Index i) { return agree(now.of_C[i], then_.of_C[i]); }));
  }

  void keep_equilibrated() {
    if (varies_) {
      equilibration = is_near(anchor_) ? anchor_ : equilibrate_matrices(kkt);
    } else if (!has_values_ || !is_near(equilibration)) {
      equilibration = equilibrate_matrices(kkt);
      then_ = basis->largest_terms(equilibration.DE);
    }
  }

  const Structure& structure_;
  const Group& group_;
  Buffer<Scalar> of_vectors_, symmetric_P_;
  Products then_;                // the largest entries when the matrices were equilibrated
  std::optional<Flags> varies_;  // in a batch
  Equilibration anchor_;
  bool has_values_ = false, has_plain_P_ = true;
};

}  // namespace
}  // namespace unrolled_qp
