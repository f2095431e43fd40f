// Generated from unrolled_qp/definitions/operands.py by `make headers`. Do not edit.
#pragma once

#include "../array.h"

namespace unrolled_qp {

struct DataArrays {
  Array P;
  Array G;
  Array A;
  Array q;
  Array h_lower;
  Array h;
  Array b;
  Array lb;
  Array ub;
  Array offset;
  Array penalty;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    visit(P, Expected{"P", sizes.stored_in_P, Type::kReal, is_optional});
    visit(G, Expected{"G", sizes.stored_in_G, Type::kReal, is_optional});
    visit(A, Expected{"A", sizes.stored_in_A, Type::kReal, is_optional});
    visit(q, Expected{"q", sizes.n, Type::kReal, is_optional});
    visit(h_lower, Expected{"h_lower", sizes.g, Type::kReal, true});
    visit(h, Expected{"h", sizes.g, Type::kReal, is_optional});
    visit(b, Expected{"b", sizes.p, Type::kReal, is_optional});
    visit(lb, Expected{"lb", sizes.n, Type::kReal, true});
    visit(ub, Expected{"ub", sizes.n, Type::kReal, true});
    visit(offset, Expected{"offset", sizes.one, Type::kReal, is_optional});
    visit(penalty, Expected{"penalty", sizes.m, Type::kReal, true});
  }
};

struct PointArrays {
  Array x;
  Array z;
  Array y;
  Array z_box;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    visit(x, Expected{"x", sizes.n, Type::kReal, is_optional});
    visit(z, Expected{"z", sizes.g, Type::kReal, is_optional});
    visit(y, Expected{"y", sizes.p, Type::kReal, is_optional});
    visit(z_box, Expected{"z_box", sizes.n, Type::kReal, is_optional});
  }
};

struct WeightArrays {
  Array hidden;
  Array hidden_bias;
  Array output;
  Array output_bias;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    visit(hidden, Expected{"hidden", sizes.hidden_weights, Type::kFloat32, is_optional});
    visit(hidden_bias, Expected{"hidden_bias", sizes.hidden_units, Type::kFloat32, is_optional});
    visit(output, Expected{"output", sizes.hidden_units, Type::kFloat32, is_optional});
    visit(output_bias, Expected{"output_bias", sizes.output_units, Type::kFloat32, is_optional});
  }
};

struct SolveInputs {
  DataArrays data;
  PointArrays start;
  WeightArrays weights;
  Array iterations;
  Array budget;
  Array patience;
  Array fallback_patience;
  Array max_iter;
  Array falls_back;
  Array tries_active_set;
  Array usual_steps;
  Array eps_abs;
  Array eps_rel;
  Array probe;
  Array time_limit;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    data.each(sizes, is_optional, visit);
    start.each(sizes, true, visit);
    weights.each(sizes, is_optional, visit);
    visit(iterations, Expected{"iterations", sizes.one, Type::kInt32, is_optional});
    visit(budget, Expected{"budget", sizes.one, Type::kInt32, is_optional});
    visit(patience, Expected{"patience", sizes.one, Type::kInt32, is_optional});
    visit(fallback_patience, Expected{"fallback_patience", sizes.one, Type::kInt32, is_optional});
    visit(max_iter, Expected{"max_iter", sizes.one, Type::kInt32, is_optional});
    visit(falls_back, Expected{"falls_back", sizes.one, Type::kBool, is_optional});
    visit(tries_active_set, Expected{"tries_active_set", sizes.one, Type::kBool, is_optional});
    visit(usual_steps, Expected{"usual_steps", sizes.unknowns, Type::kInt32, true});
    visit(eps_abs, Expected{"eps_abs", sizes.one, Type::kReal, is_optional});
    visit(eps_rel, Expected{"eps_rel", sizes.one, Type::kReal, is_optional});
    visit(probe, Expected{"probe", sizes.unknowns, Type::kReal, is_optional});
    visit(time_limit, Expected{"time_limit", sizes.one, Type::kReal, true});
  }
};

struct ScalingArrays {
  Array D;
  Array E;
  Array cost;
  Array shrinkage;
  Array is_void;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    visit(D, Expected{"D", sizes.n, Type::kReal, is_optional});
    visit(E, Expected{"E", sizes.m, Type::kReal, is_optional});
    visit(cost, Expected{"cost", sizes.one, Type::kReal, is_optional});
    visit(shrinkage, Expected{"shrinkage", sizes.one, Type::kReal, is_optional});
    visit(is_void, Expected{"is_void", sizes.m, Type::kBool, is_optional});
  }
};

struct SolveOutputs {
  PointArrays point;
  PointArrays certificate;
  ScalingArrays scaling;
  Array status;
  Array objective;
  Array violation;
  Array iterations;
  Array used_fallback;
  Array reliable_gradient;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    point.each(sizes, is_optional, visit);
    certificate.each(sizes, is_optional, visit);
    scaling.each(sizes, is_optional, visit);
    visit(status, Expected{"status", sizes.one, Type::kInt32, is_optional});
    visit(objective, Expected{"objective", sizes.one, Type::kReal, is_optional});
    visit(violation, Expected{"violation", sizes.one, Type::kReal, is_optional});
    visit(iterations, Expected{"iterations", sizes.one, Type::kInt32, is_optional});
    visit(used_fallback, Expected{"used_fallback", sizes.one, Type::kBool, is_optional});
    visit(reliable_gradient, Expected{"reliable_gradient", sizes.one, Type::kBool, is_optional});
  }
};

struct VjpInputs {
  DataArrays data;
  PointArrays point;
  ScalingArrays scaling;
  Array is_solved;
  PointArrays point_cotangent;
  Array objective_cotangent;
  Array violation_cotangent;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    data.each(sizes, is_optional, visit);
    point.each(sizes, is_optional, visit);
    scaling.each(sizes, is_optional, visit);
    visit(is_solved, Expected{"is_solved", sizes.one, Type::kBool, is_optional});
    point_cotangent.each(sizes, is_optional, visit);
    visit(objective_cotangent, Expected{"objective_cotangent", sizes.one, Type::kReal, is_optional});
    visit(violation_cotangent, Expected{"violation_cotangent", sizes.one, Type::kReal, is_optional});
  }
};

struct SqpPoint {
  Array x;
  Array v;
  Array z_box;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    visit(x, Expected{"x", sizes.n, Type::kReal, is_optional});
    visit(v, Expected{"v", sizes.m, Type::kReal, is_optional});
    visit(z_box, Expected{"z_box", sizes.n, Type::kReal, is_optional});
  }
};

struct SqpInputs {
  Array lower;
  Array upper;
  Array penalty;
  Array data;
  SqpPoint start;
  WeightArrays weights;
  Array max_iter;
  Array eps_abs;
  Array eps_rel;
  Array probe;
  Array time_limit;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    visit(lower, Expected{"lower", sizes.n, Type::kReal, is_optional});
    visit(upper, Expected{"upper", sizes.n, Type::kReal, is_optional});
    visit(penalty, Expected{"penalty", sizes.m, Type::kReal, is_optional});
    visit(data, Expected{"data", sizes.function_data, Type::kReal, is_optional});
    start.each(sizes, is_optional, visit);
    weights.each(sizes, is_optional, visit);
    visit(max_iter, Expected{"max_iter", sizes.one, Type::kInt32, is_optional});
    visit(eps_abs, Expected{"eps_abs", sizes.one, Type::kReal, is_optional});
    visit(eps_rel, Expected{"eps_rel", sizes.one, Type::kReal, is_optional});
    visit(probe, Expected{"probe", sizes.unknowns, Type::kReal, is_optional});
    visit(time_limit, Expected{"time_limit", sizes.one, Type::kReal, true});
  }
};

struct SqpOutputs {
  SqpPoint point;
  Array status;
  Array cost_scale;
  Array objective;
  Array violation;
  Array iterations;
  Array qp_iterations;
  Array reliable_gradient;

  template <typename Visit>
  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {
    point.each(sizes, is_optional, visit);
    visit(status, Expected{"status", sizes.one, Type::kInt32, is_optional});
    visit(cost_scale, Expected{"cost_scale", sizes.one, Type::kReal, is_optional});
    visit(objective, Expected{"objective", sizes.one, Type::kReal, is_optional});
    visit(violation, Expected{"violation", sizes.one, Type::kReal, is_optional});
    visit(iterations, Expected{"iterations", sizes.one, Type::kInt32, is_optional});
    visit(qp_iterations, Expected{"qp_iterations", sizes.one, Type::kInt32, is_optional});
    visit(reliable_gradient, Expected{"reliable_gradient", sizes.one, Type::kBool, is_optional});
  }
};

}  // namespace unrolled_qp
