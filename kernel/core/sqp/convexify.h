// Replacing H = V diag(e) V' by V diag(|e|) V' + damping I. Follows nonlinear/model/blocks.py.
#pragma once

#include "values.h"

namespace unrolled_qp::sqp {

// One group of coupled variables in several stages at once. Jacobi's method suits that, since all
// of them take the same rotations, only by different angles.
template <int kLanes>
class Spectrum {
 public:
  // `lower` holds the triangle's entries, each `stride` after the last.
  Spectrum(Index size, const double* lower, Index stride, Index live)
      : size_(size), A_(filled(size * size * kLanes, 0)), V_(A_) {
    for (Index i = 0; i < size; ++i) {
      std::fill_n(V(i, i), kLanes, 1);
      for (Index j = 0; j <= i; ++j, lower += stride) std::copy_n(lower, live, A(i, j));
    }
    for (int sweep = 0, has_rotated = true; has_rotated && sweep < kMostSweeps; ++sweep) {
      has_rotated = false;
      for (Index p = 1; p < size; ++p) {
        for (Index q = 0; q < p; ++q) has_rotated |= rotate(p, q);
      }
    }
  }

  void write_absolute(double* lower, Index stride, Index live) {
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j <= i; ++j, lower += stride) {
        double total[kLanes] = {};
        for (Index k = 0; k < size_; ++k) {
          const double *left = V(i, k), *value = A(k, k), *right = V(j, k);
          for (int lane = 0; lane < kLanes; ++lane)
            total[lane] += left[lane] * abs(value[lane]) * right[lane];
        }
        std::copy_n(total, live, lower);
      }
    }
  }

 private:
  static constexpr int kMostSweeps = 30;  // it converges quadratically, mostly in five
  static constexpr double kSmall = 1e-9;  // of an entry that stays, beside its two diagonal ones

  double* A(Index i, Index j) { return A_.data() + (max(i, j) * size_ + min(i, j)) * kLanes; }
  double* V(Index i, Index j) { return V_.data() + (i * size_ + j) * kLanes; }

  bool rotate(Index p, Index q) {
    double* __restrict off = A(p, q), * __restrict pp = A(p, p), * __restrict qq = A(q, q);
    int large = 0;
    for (int i = 0; i < kLanes; ++i)
      large += off[i] * off[i] > kSmall * kSmall * abs(pp[i] * qq[i]);
    if (!large) return false;

    double cosine[kLanes], sine[kLanes];
    for (int i = 0; i < kLanes; ++i) {
      const double half = (qq[i] - pp[i]) / 2, root = std::sqrt(half * half + off[i] * off[i]);
      const double tangent = off[i] / (half + std::copysign(root + 1e-150, half));
      cosine[i] = 1 / std::sqrt(1 + tangent * tangent), sine[i] = tangent * cosine[i];
      pp[i] -= tangent * off[i], qq[i] += tangent * off[i], off[i] = 0;
    }
    const auto turn = [&](double* __restrict a, double* __restrict b) {
#pragma GCC unroll 4
      for (int i = 0; i < kLanes; ++i) {
        const double first = a[i], second = b[i];
        a[i] = cosine[i] * first - sine[i] * second, b[i] = sine[i] * first + cosine[i] * second;
      }
    };
    for (Index k = 0; k < size_; ++k) {
      if (k != p && k != q) turn(A(k, p), A(k, q));
      turn(V(k, p), V(k, q));
    }
    return true;
  }

  const Index size_;
  Values A_, V_;
};

inline void flip_eigenvalues(Index size, Index stages, double* lower) {
  constexpr Index kLanes = 16;
  if (size == 1) {
    std::transform(lower, lower + stages, lower, [](double entry) { return abs(entry); });
  } else if (stages == 1) {
    Spectrum<1>(size, lower, 1, 1).write_absolute(lower, 1, 1);
  } else {
    for (Index first = 0; first < stages; first += kLanes) {
      const Index live = min(kLanes, stages - first);
      Spectrum<kLanes>(size, lower + first, stages, live)
          .write_absolute(lower + first, stages, live);
    }
  }
}

inline Values convexified(const Program& program, Values H, double damping) {
  double* lower = H.data();
  for (int b : {kStages, kLast}) {
    const Index stages = program.blocks[b].stages;
    for (Index size : program.for_steps.blocks[b].group_sizes) {
      flip_eigenvalues(size, stages, lower);
      for (Index i = 0; i < size; ++i) {
        lower += i * stages;  // to the diagonal
        for (Index t = 0; t < stages; ++t) *lower++ += damping;
      }
    }
  }
  return H;
}

}  // namespace unrolled_qp::sqp
