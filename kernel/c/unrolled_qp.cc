// The C interface, over the core's workspace.
#include "unrolled_qp.h"

#include <cmath>
#include <new>

#include "../core/generated/statuses.h"
#include "matrix_order.h"
#include "table_check.h"

using namespace unrolled_qp;

namespace {

constexpr bool is_same(uq_status in_c, Status in_core) { return int{in_c} == int{in_core}; }
static_assert(is_same(UQ_SOLVED, kSolved) && is_same(UQ_RELAXED, kRelaxed) &&
              is_same(UQ_INFEASIBLE, kInfeasible) && is_same(UQ_UNBOUNDED, kUnbounded) &&
              is_same(UQ_MAX_ITER, kMaxIter) && is_same(UQ_NUMERICAL_ERROR, kNumericalError) &&
              is_same(UQ_INVALID, kInvalid) && is_same(UQ_TIME_LIMIT, kTimeLimit));

// After the set-up, the core could throw only if both its arena and the heap ran out.
template <typename Body>
uq_error guarded(Body body) noexcept {
  try {
    return body();
  } catch (const std::bad_alloc&) {
    return UQ_ERROR_MEMORY;
  } catch (const std::exception&) {
    return UQ_ERROR_MODEL;
  }
}

bool are_valid(const uq_settings& settings) {
  const auto is_tolerance = [](double eps) { return eps >= 0 && std::isfinite(eps); };
  return is_tolerance(settings.eps_abs) && is_tolerance(settings.eps_rel) &&
         settings.max_iter >= UQ_AUTOMATIC && settings.time_limit >= 0;
}

// Throws unless the model's arrays have the lengths that its tables imply.
Sizes sizes_of(const uq_model& model, const Structure& structure) {
  const Sizes sizes = structure.sizes(model.weights.hidden_units);
  require(sizes.n == model.n && sizes.g == model.g && sizes.p == model.p);
  require(sizes.stored_in_P == model.P.values && sizes.stored_in_G == model.G.values &&
          sizes.stored_in_A == model.A.values);
  return sizes;
}

// Throws unless the arrays that may not be absent are there.
template <typename Arrays>
Arrays complete(Arrays arrays, const Sizes& sizes) {
  arrays.each(sizes, false, [](const Array& array, const Expected& expected) {
    require(array || expected.is_optional || expected.length == 0);
  });
  return arrays;
}

WeightArrays weights_of(const uq_model& model, const Sizes& sizes) {
  require(sizes.hidden_units > 0 || !(model.plan.has_primary || model.plan.primary_is_fallback));
  return {single(model.weights.hidden, sizes.hidden_weights),
          single(model.weights.hidden_bias, sizes.hidden_units),
          single(model.weights.output, sizes.hidden_units),
          single(model.weights.output_bias, sizes.output_units)};
}

PointArrays arrays_of(const uq_point& point, const Sizes& sizes) {
  return {single(point.x, sizes.n), single(point.z, sizes.g), single(point.y, sizes.p),
          single(point.z_box, sizes.n)};
}

// Room for a point.
struct KeptPoint {
  std::vector<double> x, y, z, z_box;

  explicit KeptPoint(const Sizes& sizes) : x(sizes.n), y(sizes.p), z(sizes.g), z_box(sizes.n) {}
  uq_point view() const { return {x.data(), y.data(), z.data(), z_box.data()}; }
};

}  // namespace

struct uq_workspace {
  const Structure structure;
  const Sizes sizes;
  const decltype(uq_model::plan) plan;
  uq_settings settings;
  MatrixOrder P, G, A;
  KeptPoint point, certificate;
  std::unique_ptr<Workspace> core;  // null if the data is invalid

  explicit uq_workspace(const uq_model& model)
      : structure(read_checked(model.tables, model.tables_length)),
        sizes(sizes_of(model, structure)),
        plan(model.plan),
        settings(model.settings),
        P(structure.system.matrix, 0, sizes.n, model.P.is_sparse),
        G(structure.system.matrix, sizes.n, sizes.n + sizes.g, model.G.is_sparse),
        A(structure.system.matrix, sizes.n + sizes.g, sizes.unknowns, model.A.is_sparse),
        point(sizes),
        certificate(sizes),
        core(Workspace::make(structure, complete(weights_of(model, sizes), sizes),
                             {single(model.start.indices, model.start.indices_length),
                              single(model.start.weights, model.start.weights_length)},
                             complete(arrays_of(model.data), sizes))) {}

  DataArrays arrays_of(const uq_data& data) {
    return {P.by_rows(data.P),
            G.by_rows(data.G),
            A.by_rows(data.A),
            single(data.q, sizes.n),
            single(data.h_lower, sizes.g),
            single(data.h, sizes.g),
            single(data.b, sizes.p),
            single(data.lb, sizes.n),
            single(data.ub, sizes.n),
            single(data.offset, 1),
            single(data.penalty, sizes.m)};
  }

  Workspace::Settings core_settings() const {
    const bool has_limit = settings.max_iter != UQ_AUTOMATIC;
    return {plan.has_primary,
            plan.primary_is_fallback,
            plan.falls_back,
            plan.budget,
            plan.patience,
            plan.fallback_patience,
            has_limit ? settings.max_iter : plan.automatic_max_iter,
            settings.eps_abs,
            settings.eps_rel,
            has_limit,
            plan.starts_cold_on_active_set};
  }
};

uq_error uq_setup(uq_workspace** workspace, const uq_model* model) {
  if (workspace) *workspace = nullptr;
  if (!workspace || !model || !model->tables) return UQ_ERROR_NULL;
  if (model->tables_length > 0 && model->tables[0] != kTablesVersion) return UQ_ERROR_VERSION;
  if (!are_valid(model->settings)) return UQ_ERROR_SETTINGS;
  return guarded([&] {
    auto made = std::make_unique<uq_workspace>(*model);
    if (!made->core) return UQ_ERROR_DATA;
    *workspace = made.release();
    return UQ_OK;
  });
}

uq_error uq_update(uq_workspace* workspace, const uq_data* changes) {
  if (!workspace || !changes) return UQ_ERROR_NULL;
  const DataArrays given = workspace->arrays_of(*changes), &kept = workspace->core->data();
  for (const auto array :
       {&DataArrays::h_lower, &DataArrays::lb, &DataArrays::ub, &DataArrays::penalty}) {
    if (given.*array && !(kept.*array)) return UQ_ERROR_ABSENT;
  }
  return guarded([&] { return workspace->core->update(given) ? UQ_OK : UQ_ERROR_DATA; });
}

uq_error uq_warm_start(uq_workspace* workspace, const uq_point* start) {
  if (!workspace || (start && !start->x)) return UQ_ERROR_NULL;
  return guarded([&] {
    workspace->core->start_from(start ? arrays_of(*start, workspace->sizes) : PointArrays{});
    return UQ_OK;
  });
}

uq_error uq_get_settings(const uq_workspace* workspace, uq_settings* settings) {
  if (!workspace || !settings) return UQ_ERROR_NULL;
  *settings = workspace->settings;
  return UQ_OK;
}

uq_error uq_set_settings(uq_workspace* workspace, const uq_settings* settings) {
  if (!workspace || !settings) return UQ_ERROR_NULL;
  if (!are_valid(*settings)) return UQ_ERROR_SETTINGS;
  workspace->settings = *settings;
  return UQ_OK;
}

uq_error uq_solve(uq_workspace* workspace, uq_result* result) {
  if (!workspace || !result) return UQ_ERROR_NULL;
  const Deadline deadline(workspace->settings.time_limit);
  uq_result found{UQ_INVALID, workspace->point.view(), workspace->certificate.view()};
  int32_t status;
  SolveOutputs out;
  out.point = arrays_of(found.point, workspace->sizes);
  out.certificate = arrays_of(found.certificate, workspace->sizes);
  out.status = single(&status, 1);
  out.objective = single(&found.objective, 1);
  out.violation = single(&found.violation, 1);
  out.iterations = single(&found.iterations, 1);
  out.used_fallback = single(&found.used_fallback, 1);
  return guarded([&] {
    workspace->core->solve(workspace->core_settings(), deadline, out);
    found.status = uq_status(status);
    *result = found;
    return UQ_OK;
  });
}

void uq_free(uq_workspace* workspace) { delete workspace; }
