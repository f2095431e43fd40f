// The linear map T from changes of the given numbers to those of the found ones (see basis.h).
//
// It is a factored basis followed by a list of exchanges, as in the simplex method's product form.
// An exchange makes one variable or row p active or inactive, which swaps its given and its found
// number. With w = T e_p, the new map follows from the old one:
//
//     y = T (change with a zero at p)      a = (change_p - y_p) / w_p      result = y + a w
//
// and result_p = a. So it costs one solve, and one more vector in each later solve.
//
// To add all those vectors in one pass, the amounts a are found first. Each exchange therefore
// takes the entries at p out of the earlier vectors, as its row of a small triangle, and has w_p
// = 1.
#pragma once

#include "common_basis.h"

namespace unrolled_qp {
namespace {

class Tableau {
 public:
  struct Exchange {
    const Pack* column;
    Scalar pivot;
  };

  // Without a `capacity` for exchanges, it gets what suits the work of a new factor.
  Tableau(const Shape& shape, Basis& own, Index capacity = 0)
      : shape_(shape),
        own_(own),
        capacity_(
            std::clamp<Index>(capacity ? capacity : 2 * std::sqrt(own.factor_work / vector_work()),
                              kLeastExchanges, kMostExchanges)),
        in_basis_(shape.all.last),
        is_active_(shape.all.last),
        columns_(capacity_ * shape.all.last),
        triangle_(capacity_ * capacity_) {}

  void forget() { has_factor_ = false, common_ = nullptr; }

  // It stays with that basis until it needs a factor of its own.
  void start_at(CommonBasis& common) {
    has_factor_ = true, common_ = &common;
    std::copy_n(common.is_active.data(), shape_.all.last, in_basis_.data());
    drop_exchanges();
  }

  const Basis& basis() const { return common_ ? *common_->basis : own_; }
  const Buffer<Mask>& is_active() const { return is_active_; }
  bool is_on_common_basis() const { return common_; }

  // A bound on what the exchanges add to the map's norm, in these units of values and multipliers.
  template <typename Unit, typename MultiplierUnit>
  Scalar growth(Unit unit, MultiplierUnit multiplier_unit) const {
    if (count_ == 0) return 0;
    Vector per_found = shape_.map(
        [&](Index i) { return reciprocal(in_basis_[i] ? multiplier_unit(i) : unit(i)); });
    Scalar sum = 0;
    for (Index k : Span{0, count_}) {
      const auto [pack, lane] = Place(shape_, indices_[k]);
      const Scalar found = per_found[pack][lane];
      const Scalar given = unit(pack)[lane] * multiplier_unit(pack)[lane] * found;
      per_found[pack][lane] = 1 / given;
      const auto square = [](auto value) { return value * value; };
      Scalar squares =
          shape_.all.sum([&](Index i) { return square(column(k)[i] * per_found[i]); })[0];
      for (Index later : Span{k + 1, count_})
        squares += square(row(later)[k] * shape_.entries(per_found)[indices_[later]]);
      sum += squares * given / (-pivots_[k] * found);
    }
    return sum;
  }

  // Regularisation slows the Newton steps of an ill-conditioned problem.
  void regularise_less() { regularisation_ *= kRegularisationDecay, forget(); }

  void begin_solve() { work = 0, regularisation_ = kLeastPivot; }

  // By exchanges or a new factor, whichever is cheaper. It fails if the basis does.
  bool move_to(const Buffer<Mask>& wanted, const Vector& stiffness) {
    if (has_factor_) {
      const auto differs = [&](Index i) { return wanted[i] != is_active_[i]; };
      Index changes = count_where(shape_, differs);
      if (changes == 0 && !is_worn()) return true;
      const Index from_basis =
          count_where(shape_, [&](Index i) { return wanted[i] != in_basis_[i]; });
      if (from_basis < changes || is_worn()) drop_exchanges(), changes = from_basis;
      // A factor of its own would also lose the common columns.
      const double most_work = basis().factor_work * (common_ ? kCommonWorth : 1);
      if (changes * exchange_work() <= most_work && count_ + changes <= capacity_ / 2) {
        each_where(shape_, shape_.all, differs, [&](Index p) { exchange(p, stiffness); });
        return true;
      }
    }
    std::copy_n(wanted.data(), shape_.all.last, in_basis_.data());
    drop_exchanges();
    common_ = nullptr;
    has_factor_ = own_.factor(in_basis_, stiffness, regularisation_);
    work += own_.factor_work;
    return has_factor_;
  }

  // Whether the exchanges fill their memory, or have by now cost as much as a new factor.
  bool is_worn() const {
    return count_ == capacity_ ||
           (!common_ && wear_ > own_.factor_work + own_.product_work + own_.solve_work);
  }

  // It finds at least the unknowns of the current working set.
  void solve(Vector& change) {
    const Indices exchanged{indices_, indices_ + count_};
    Scalar *entries = shape_.entries(change), set_aside[kMostExchanges];
    for (Index k = count_ - 1; k >= 0; --k) set_aside[k] = std::exchange(entries[indices_[k]], 0);
    if (!common_) own_.respond(change, &exchanged);
    work += common_ ? common_->respond(change, &exchanged) : own_.solve_work;
    apply_exchanges(change.data(), set_aside);
  }

  // The tableau must not be worn.
  Exchange exchange(Index p, const Vector& stiffness) {
    Pack* column = this->column(count_);
    respond_to_unit(p, column);

    // A pivot is negative, or zero if the new working set is singular.
    const auto [pack, lane] = Place(shape_, p);
    const Scalar stiff = stiffness[pack][lane];
    const Scalar least = is_active_[pack][lane] ? regularisation_ * stiff : regularisation_ / stiff;
    const Scalar pivot = -larger(magnitude(column[pack][lane]), least);
    is_active_[pack][lane] = ~is_active_[pack][lane];
    for (Index k : Span{0, count_}) {
      row(count_)[k] = this->column(k)[pack][lane];
      this->column(k)[pack][lane] = 0;
    }
    column[pack][lane] = 1;
    indices_[count_] = p, pivots_[count_++] = pivot;
    return {column, pivot};
  }

  double exchange_work() const {
    return (common_ ? 0 : own_.solve_work) + kLoopWork * vector_work();
  }

  double work = 0;  // done in this solve

 private:
  double vector_work() const { return kLoopWork + (shape_.n + shape_.m) / kVectorSpeed; }

  void drop_exchanges() {
    std::copy_n(in_basis_.data(), shape_.all.last, is_active_.data());
    count_ = wear_ = 0;
  }

  Pack* column(Index k) { return columns_.data() + k * shape_.all.last; }
  const Pack* column(Index k) const { return columns_.data() + k * shape_.all.last; }
  Scalar* row(Index k) { return triangle_.data() + k * capacity_; }
  const Scalar* row(Index k) const { return triangle_.data() + k * capacity_; }

  void respond_to_unit(Index p, Pack* response) {
    Scalar set_aside[kMostExchanges];
    std::fill_n(set_aside, count_, 0);
    Index last = count_ - 1;
    while (last >= 0 && indices_[last] != p) --last;
    if (last >= 0) {  // the basis then sees no change at all
      set_aside[last] = 1;
      std::fill_n(response, shape_.all.last, kZero);
    } else if (common_) {
      std::copy_n(common_->column(p).data(), shape_.all.last, response);
    } else {
      std::copy_n(own_.column(shape_, p).data(), shape_.all.last, response);
      work += own_.solve_work;
    }
    apply_exchanges(response, set_aside);
  }

  // `amounts` starts as the changes of the exchanged numbers, which the basis has not seen.
  void apply_exchanges(Pack* result, Scalar* amounts) {
    Scalar* entries = reinterpret_cast<Scalar*>(result) + Place::padding(shape_);
    for (Index k : Span{0, count_}) {
      const Scalar found = std::exchange(entries[indices_[k]], 0) + dot(row(k), amounts, k);
      amounts[k] = (amounts[k] - found) / pivots_[k];
    }
    Index k = 0;
    for (; k + 4 <= count_; k += 4) add_columns<4>(k, amounts, result);
    for (; k < count_; ++k) add_columns<1>(k, amounts, result);
    wear_ += count_ * vector_work();
    work += (kLoopWork + count_) * vector_work();
  }

  template <int kCount>
  void add_columns(Index first, const Scalar* amounts, Pack* result) const {
    Pack factors[kCount];
    for (int k = 0; k < kCount; ++k) factors[k] = splat(amounts[first + k]);
    const Pack* own = column(first);
    const Index length = shape_.all.last;
    for (Index i = 0; i < length; ++i) {
      Pack sum = result[i];
      for (int k = 0; k < kCount; ++k) sum += factors[k] * own[k * length + i];
      result[i] = sum;
    }
  }

  const Shape shape_;
  Basis& own_;
  CommonBasis* common_ = nullptr;
  const Index capacity_;
  bool has_factor_ = false;
  Buffer<Mask> in_basis_, is_active_;  // before and after the exchanges
  Vector columns_;
  Buffer<Scalar> triangle_;
  int32_t indices_[kMostExchanges];
  Scalar pivots_[kMostExchanges];
  Index count_ = 0;
  double wear_ = 0;
  Scalar regularisation_ = kLeastPivot;
};

}  // namespace
}  // namespace unrolled_qp
