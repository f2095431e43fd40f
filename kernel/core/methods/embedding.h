// Newton's direction in the homogeneous embedding. Follows methods/embedding.py, which derives it.
#pragma once

#include "primal_dual.h"

namespace unrolled_qp {
namespace {

template <int kPairs>
struct Move {
  Buffer<Variables<kPairs>> change;  // besides `tau` times the variables themselves
  Pack tau, kappa;
  Pack error;     // of the linear solves
  Pack steepest;  // the largest relative fall in a pair

  // A full step, or `fraction` of the way to where some pair would stop being positive.
  DEVICE Pack length(Scalar fraction) const { return fraction / max(steepest, fraction); }
};

template <int kPairs>
class Embedding {
 public:
  // `total` is the sum of all pairs' products, with kappa. Unless it `is_free`, tau stays as it is.
  DEVICE Embedding(const Shape& shape, const Newton<kPairs>& newton,
                   const Buffer<Variables<kPairs>>& now, Pack kappa, Pack total, Mask is_free,
                   Mask is_wanted)
      : shape_(shape),
        newton_(newton),
        now_(now),
        kappa_(kappa),
        total_(total),
        is_free_(is_free & is_wanted),
        is_wanted_(is_wanted) {
    const auto twice = [&](Index i, int k) { return -2 * now[i].primal[k] * now[i].dual[k]; };
    if (any(is_free_)) per_tau_ = newton.direction(twice, splat(1), is_free_);
  }

  // Removes `share` of the residuals, and changes the pairs' products and tau * kappa as given.
  template <typename Change>
  DEVICE Move<kPairs> move(Change change, Pack of_kappa, Pack share) const {
    Direction direction = newton_.direction(change, share, is_wanted_);
    Pack tau{}, error = direction.error;
    if (any(is_free_)) {
      const Pack excess = direction.changes + of_kappa + share * total_;
      tau = is_free_ ? (excess + direction.work) / max(total_ - per_tau_.work, kappa_) : 0;
      error = is_free_ ? max(error, per_tau_.error) : error;
      for (Index i : shape_.all) direction.entries[i].advance(per_tau_.entries[i], tau);
    }

    Buffer<Variables<kPairs>> changes(shape_.all.last);
    const Pack of_pairs = shape_.all.largest([&](Index i) {
      const auto with_tau = [&](int k) {
        return change(i, k) - 2 * tau * now_[i].primal[k] * now_[i].dual[k];
      };
      return newton_.expand(i, direction.entries[i], with_tau, changes[i]);
    });
    const Pack kappa = of_kappa - kappa_ * tau;
    return {std::move(changes), tau, kappa, is_finite(tau) ? error : kInfinity,
            max(of_pairs - tau, -kappa / kappa_)};
  }

 private:
  const Shape shape_;
  const Newton<kPairs>& newton_;
  const Buffer<Variables<kPairs>>& now_;
  const Pack kappa_, total_;
  const Mask is_free_, is_wanted_;
  Direction per_tau_;
};

}  // namespace
}  // namespace unrolled_qp
