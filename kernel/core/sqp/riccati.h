// The Riccati recursion, whose stage Hessians may be indefinite. See nonlinear/model/riccati.py.
//
// It solves (H + diag(a)) x + C'v = r1 and v = w (Cx - r2), but meets the dynamics exactly. Each
// stage's matrix is its Hessian plus the cost to go, with its inputs eliminated from the last one
// down. The rows of those then hold their pivots, and the rest is the stage's own cost to go.
#pragma once

#include "../simd/vectors.h"
#include "derivatives.h"

namespace unrolled_qp::sqp {

class Riccati {
 public:
  Riccati(const Derivatives& derivatives, const Values& a, Values w)
      : derivatives_(derivatives),
        w_(std::move(w)),
        stage_(derivatives.program.blocks[kStages]),
        horizon_(stage_.stages),
        states_(derivatives.program.blocks[kLast].width),
        stride_((max(stage_.width, states_) + kWidth - 1) / kWidth * kWidth),
        matrices_(filled((horizon_ + 1) * stride_ * stride_, 0)),
        FtP_(stage_.width * stride_),
        PF_(filled(stage_.width * stride_, 0)),
        F_(stage_.jacobian.size()) {
    for (Index e = 0; e < stage_.jacobian.size(); ++e) {
      const Index row = stage_.jacobian.rows[e] - stage_.penalised, j = stage_.jacobian.columns[e];
      if (row >= 0 && j < stage_.width)
        F_[stored_in_F_++] = {row, j, derivatives.C.data() + stage_.jacobian.first + e * horizon_};
    }
    for (Index t = horizon_; t >= 0 && is_definite; --t) {
      add_own_terms(t, a);
      if (t < horizon_) add_cost_to_go(t);
      eliminate(t);
    }
  }

  bool is_definite = true;  // on the null space of the dynamics, or else it cannot solve

  // The x and v.
  std::pair<Values, Values> solve(const Values& r1, const Values& r2) const {
    const Index m = r2.size();
    const auto span = derivatives_.program.dynamics();
    const auto is_dynamics = [&](Index i) { return (i >= span.first) & (i < span.second); };
    const Values weighted =
        tabulate(m, [&](Index i) { return is_dynamics(i) ? 0 : w_[i] * r2[i]; });
    const Values reduced = backward(plus(r1, 1, derivatives_.Ctv(weighted)), r2);
    Values costates(m);
    Values x = forward(reduced, r2, costates);
    const Values Cx = derivatives_.Cx(x);
    for (Index i = 0; i < m; ++i)
      costates[i] = is_dynamics(i) ? costates[i] : w_[i] * (Cx[i] - r2[i]);
    return {std::move(x), std::move(costates)};
  }

 private:
  static constexpr int kWidth = kVectorBytes / sizeof(double);
  using Pack = Simd<double, kWidth>::Unaligned;

  struct InF {
    Index row, column;
    const double* values;
  };

  // Rows are padded to whole packs, in which it may change entries after the first `count`.
  static void add(Index count, double factor, const double* from, double* to) {
    for (Index j = 0; j < count; j += kWidth)
      *reinterpret_cast<Pack*>(to + j) += factor * *reinterpret_cast<const Pack*>(from + j);
  }

  const Block& block(Index t) const { return derivatives_.program.blocks[t == horizon_]; }
  Index within_block(Index t) const { return t == horizon_ ? 0 : t; }
  Index known(Index t) const { return t == 0 ? 0 : states_; }  // variables, by the dynamics
  Index dynamics(Index t, Index i) const { return stage_.rows[stage_.penalised + i] + t; }
  double* row(Index t, Index i) { return matrices_.data() + (t * stride_ + i) * stride_; }
  const double* row(Index t, Index i) const {
    return matrices_.data() + (t * stride_ + i) * stride_;
  }

  template <typename Visit>
  void each_in_F(Index t, Visit visit) const {
    for (Index e = 0; e < stored_in_F_; ++e) visit(F_[e].row, F_[e].column, F_[e].values[t]);
  }

  void add_own_terms(Index t, const Values& a) {
    const Block& own = block(t);
    const Index at = within_block(t);
    const Entries &H = derivatives_.pattern.blocks[t == horizon_].entries, &C = own.jacobian;
    for (Index e = 0; e < H.size(); ++e) {
      const Index i = H.rows[e], j = H.columns[e];
      row(t, i)[j] = row(t, j)[i] = derivatives_.H[H.first + e * own.stages + at];
    }
    for (Index j = 0; j < own.width; ++j) row(t, j)[j] += a[own.variables[j] + at];

    const auto in_C = [&](Index e) { return derivatives_.C[C.first + e * own.stages + at]; };
    for (Index first = 0, end = 0; first < C.size() && C.rows[first] < own.penalised; first = end) {
      while (end < C.size() && C.rows[end] == C.rows[first]) ++end;
      const double weight = w_[own.rows[C.rows[first]] + at];
      for (Index e = first; weight != 0 && e < end; ++e) {
        for (Index f = first; f < end; ++f)
          row(t, C.columns[e])[C.columns[f]] += weight * (in_C(e) * in_C(f));
      }
    }
  }

  // F'PF, where P is that of the next stage.
  void add_cost_to_go(Index t) {
    std::fill_n(FtP_.data(), FtP_.size(), 0);
    each_in_F(
        t, [&](Index i, Index j, double f) { add(states_, f, row(t + 1, i), &FtP_[j * stride_]); });
    for (Index i = 0; i < states_; ++i) {
      for (Index j = 0; j < stage_.width; ++j) PF_[i * stride_ + j] = FtP_[j * stride_ + i];
    }
    each_in_F(t, [&](Index i, Index j, double f) { add(j + 1, f, &PF_[i * stride_], row(t, j)); });
  }

  // On the lower triangle, which it then mirrors.
  void eliminate(Index t) {
    for (Index p = block(t).width - 1; p >= known(t); --p) {
      double* pivots = row(t, p);
      is_definite &= pivots[p] > 0;
      const double inverse = 1 / pivots[p];
      for (Index i = 0; i < p; ++i) {
        if (pivots[i] != 0) add(i + 1, -pivots[i] * inverse, pivots, row(t, i));
      }
      pivots[p] = inverse;
    }
    for (Index i = 0; i < known(t); ++i) {
      for (Index j = 0; j < i; ++j) row(t, j)[i] = row(t, i)[j];
    }
  }

  // Each stage's right side after its elimination. That of its state is the slope of its cost to
  // go.
  Values backward(const Values& r, const Values& defects) const {
    Values reduced((horizon_ + 1) * stride_), pull = filled(stride_, 0);
    for (Index t = horizon_; t >= 0; --t) {
      const Block& own = block(t);
      double* side = &reduced[t * stride_];
      for (Index j = 0; j < own.width; ++j) side[j] = r[own.variables[j] + within_block(t)];
      if (t < horizon_) {
        std::copy_n(side + stride_, states_, pull.data());
        for (Index i = 0; i < states_; ++i)
          add(states_, defects[dynamics(t, i)], row(t + 1, i), pull.data());
        each_in_F(t, [&](Index i, Index j, double f) { side[j] += f * pull[i]; });
      }
      for (Index p = own.width - 1; p >= known(t); --p) {
        const double *pivots = row(t, p), factor = side[p] * pivots[p];
        for (Index j = 0; j < p; ++j) side[j] -= factor * pivots[j];
      }
    }
    return reduced;
  }

  Values forward(const Values& reduced, const Values& defects, Values& costates) const {
    Values x(derivatives_.program.variables.size), z(stride_), next(stride_),
        slope = filled(stride_, 0);
    for (Index t = 0;; ++t, std::swap(z, next)) {
      const Block& own = block(t);
      const double* side = &reduced[t * stride_];
      for (Index p = known(t); p < own.width; ++p) {
        const double* pivots = row(t, p);
        z[p] = (side[p] - sum(p, [&](Index j) { return pivots[j] * z[j]; })) * pivots[p];
      }
      for (Index j = 0; j < own.width; ++j) x[own.variables[j] + within_block(t)] = z[j];
      if (t == horizon_) return x;

      for (Index i = 0; i < states_; ++i)
        next[i] = -defects[dynamics(t, i)], slope[i] = -side[stride_ + i];
      each_in_F(t, [&](Index i, Index j, double f) { next[i] += f * z[j]; });
      for (Index i = 0; i < states_; ++i) add(states_, next[i], row(t + 1, i), slope.data());
      for (Index i = 0; i < states_; ++i) costates[dynamics(t, i)] = slope[i];
    }
  }

  const Derivatives derivatives_;
  const Values w_;
  const Block& stage_;
  const Index horizon_, states_, stride_;
  Values matrices_, FtP_, PF_;
  Buffer<InF> F_;  // the dynamics' Jacobian in the stage's own variables
  Index stored_in_F_ = 0;
};

}  // namespace unrolled_qp::sqp
