// The KKT system: its products, factors and refined solves. Follows kkt/system.py.
#pragma once

#include "../simd/shape.h"

namespace unrolled_qp {
namespace {

DEVICE inline Pack as_pack(Entry entry) { return entry - kZero; }

// Of a number that belongs to a whole problem.
DEVICE inline Entry as_entry(Pack number) {
#if BATCHED
  return number;
#else
  return number[0];
#endif
}

struct Products {
  Vector of_P, of_C;  // Px, and (C'v, Cx)

  DEVICE Pack Px(Index i) const { return of_P[i]; }
  DEVICE Pack Ctv(Index i) const { return of_C[i]; }
  DEVICE Pack Cx(Index i) const { return of_C[i]; }
};

// P and C.
struct Matrices {
  const Tables* tables;
  Shape shape;
  Buffer<Entry> values;

  DEVICE explicit Matrices(const Tables& tables)
      : tables(&tables), shape(tables.matrix.n, tables.matrix.m), values(tables.matrix.stored) {}

  DEVICE Products multiply(const Vector& xv) const { return reduce<Sum>(xv); }
  DEVICE Products largest_terms(const Vector& xv) const { return reduce<Largest>(xv); }

  // The largest entry in each row of P.
  DEVICE_CALL Vector curvature() const { return largest_terms(shape.filled(1)).of_P; }

  // diag(x) P diag(x) and diag(v) C diag(x).
  DEVICE_CALL Matrices scaled(const Vector& xv) const {
    Matrices result(*tables);
    const auto from = values.data();
    const auto to = result.values.data();
    outer(tables->matrix, shape.entries(xv), [=](Index p, Entry by) { to[p] = from[p] * by; });
    return result;
  }

  template <typename Function>
  DEVICE Matrices with_each_value(Function function) const {
    Matrices result(*tables);
    each_entry(values.size(), [&](Index p) { result.values[p] = function(values[p]); });
    return result;
  }

 private:
  template <typename Reduce>
  DEVICE_CALL Products reduce(const Vector& xv) const {
    Products out{shape.blank(), shape.blank()};
    unrolled_qp::multiply<Reduce>(tables->matrix, values.data(), shape.entries(xv),
                                  shape.entries(out.of_P), shape.entries(out.of_C));
    return out;
  }
};

// Solves with one diagonal after another. They may differ only in the block that varies.
class Refactor {
 public:
  DEVICE Refactor(const Matrices& kkt, const Columns& columns)
      : kkt_(kkt), columns_(columns), factors_(columns.entries()), work_(columns.workspace()) {}

  // Overwrites `rhs` with the solution. No entry of `diagonal` may be below the static
  // regularisation.
  DEVICE_CALL void solve(const Vector& diagonal, Vector& rhs) {
    const Eliminator eliminator(columns_, factors_.data(), kkt_.shape.entries(diagonal),
                                work_.data());
    const Index kept = columns_.starts[columns_.varying.first], rest = factors_.size() - kept;
    if (remainder_.size() > 0) {
      copy_entries(remainder_.data(), rest, factors_.data() + kept);
    } else {
      eliminator.load(kkt_.values.data());
      eliminator.eliminate(columns_.constant);
      remainder_ = Buffer<Entry>(kept > 0 ? rest : 0);
      copy_entries(factors_.data() + kept, remainder_.size(), remainder_.data());
    }
    eliminator.finish();
    substitute(columns_, Pointer<const Entry>(factors_.data()), kkt_.shape.entries(rhs));
  }

 private:
  const Matrices& kkt_;
  const Columns& columns_;
  Buffer<Entry> factors_, work_;
  Buffer<Entry> remainder_;  // what the constant block leaves of the matrix
};

struct Refined {
  Vector solution;
  Pack error;  // the relative residual that is left
};

struct Factor {
  const Matrices* kkt;
  Vector diagonal;  // (a, d), without regularisation
  Buffer<Entry> factors;
  Mask has_bad_pivot;

  DEVICE_CALL Factor(const Matrices& kkt, Vector diagonal, const Vector& regularised)
      : kkt(&kkt), diagonal(std::move(diagonal)), factors(kkt.tables->factor.entries()) {
    const Columns& columns = kkt.tables->factor;
    Buffer<Entry> work(columns.workspace());
    const Eliminator eliminator(columns, factors.data(), kkt.shape.entries(regularised),
                                work.data());
    eliminator.load(kkt.values.data());
    has_bad_pivot = as_pack(eliminator.finish()) == 0;
  }

  DEVICE Vector substitute(Vector rhs) const {
    unrolled_qp::substitute(kkt->tables->factor, factors.data(), kkt->shape.entries(rhs));
    return rhs;
  }

  // `rhs` less the true matrix times `xv`.
  template <typename Rhs>
  DEVICE_CALL Vector residual(Rhs rhs, const Vector& xv) const {
    const Products of = kkt->multiply(xv);
    return kkt->shape.map(
        [&](Index i) { return rhs(i) - (of.Px(i) + diagonal[i] * xv[i] + of.Ctv(i)); },
        [&](Index i) { return rhs(i) - (of.Cx(i) - diagonal[i] * xv[i]); });
  }

  // An equation with a huge diagonal would otherwise drown the others.
  DEVICE_CALL Vector weights_of_equations() const {
    return kkt->shape.map([&](Index i) { return 1 / sqrt(max(diagonal[i], 1)); });
  }

  DEVICE Refined refine(const Vector& rhs, Mask goes_on, int rounds = kRefinementSteps) const {
    return refine(rhs, weights_of_equations(), goes_on, rounds);
  }

  DEVICE_CALL Refined refine(const Vector& rhs, const Vector& weights, Mask goes_on,
                             int rounds = kRefinementSteps) const {
    const Shape& shape = kkt->shape;
    const auto size = [&](const Vector& r) {
      return shape.all.largest([&](Index i) { return abs(weights[i] * r[i]); });
    };
    const Pack whole = size(rhs) + std::numeric_limits<Scalar>::min();

    Refined best{shape.filled(0), splat(kInfinity)};
    for (Vector left = rhs; rounds > 0 && any(goes_on); --rounds) {
      Vector solution = substitute(std::move(left));
      for (Index i : shape.all) solution[i] += best.solution[i];
      left = residual([&](Index i) { return rhs[i]; }, solution);
      const Pack error = size(left) / whole, last = best.error;
      assign(goes_on & ~(error >= last), best.solution, solution);
      best.error = goes_on ? min(error, last) : last;
      goes_on &= (error > kRefinementTolerance) & (error < kRefinementProgress * last);
    }
    return best;
  }
};

// With static regularisation, which is large enough that one substitution is accurate.
DEVICE_CALL inline Factor factor(const Matrices& kkt, Vector diagonal) {
  const Vector regularised =
      kkt.shape.map([&](Index i) { return max(diagonal[i], kStaticRegularisation); });
  return Factor(kkt, std::move(diagonal), regularised);
}

// With data-dependent regularisation, for tiny a and d. Its solves need refinement.
template <typename LeastA>
DEVICE_CALL Factor factor_data_dependent(const Matrices& kkt, Vector diagonal, LeastA least_a,
                                         const Vector& curvature) {
  const Shape& shape = kkt.shape;
  constexpr Scalar kRounding = kEliminationRounding * kEps;
  const auto a_min = [&](Index i) {
    return max(diagonal[i] + kCurvatureMargin * kRounding * curvature[i], least_a(i));
  };
  const Products reach = kkt.largest_terms(
      shape.map([&](Index i) { return 1 / sqrt(a_min(i) + curvature[i]); }, zero));
  const Vector regularised = shape.map(a_min, [&](Index i) {
    return max(diagonal[i], min(kRounding * reach.Cx(i) * reach.Cx(i), kLargestRowRegularisation));
  });
  return Factor(kkt, std::move(diagonal), regularised);
}

template <typename LeastA>
DEVICE Factor factor_data_dependent(const Matrices& kkt, Vector diagonal, LeastA least_a) {
  return factor_data_dependent(kkt, std::move(diagonal), least_a, kkt.curvature());
}

}  // namespace
}  // namespace unrolled_qp
