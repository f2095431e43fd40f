// The XLA FFI handlers of the fused solver: they check the arrays, then start the work.
// The first operand holds the tables.
#include <algorithm>

#include "../core/sqp.h"
#include "../core/workspace/relay.h"
#include "arrays.h"
#include "threads.h"

namespace unrolled_qp {
namespace {

void prepare_to_fill(ffi::RemainingRets results) {
  for (size_t i = 0; i < results.size(); ++i) {
    const ffi::AnyBuffer result = **results.get<ffi::AnyBuffer>(i);
    unrolled_qp::prepare_to_fill(result.untyped_data(), result.size_bytes());
  }
}

auto sharing_in(ffi::ThreadPool& pool) {
  return [&pool](int64_t threads, const auto& work) {
    share(pool, std::min(pool.num_threads(), threads) - 1, work);
  };
}

// A call has one deadline, so of several limits the shortest holds.
template <typename Scalar>
double shortest(const Array& limits) {
  const Scalar* seconds = static_cast<const Scalar*>(limits.data);
  return limits.count > 0 ? *std::min_element(seconds, seconds + limits.count) : Deadline::kNever;
}

ffi::Error Solve(ffi::ThreadPool pool, PackedTables packed, ffi::RemainingArgs operands,
                 ffi::RemainingRets results, bool is_float64, bool has_primary,
                 bool primary_is_fallback, int64_t hidden_units) {
  return handle(packed, [&](TableReader& tables) {
    require(hidden_units > 0 || !(has_primary || primary_is_fallback), "the policy's network");
    SolveCall call{Structure::read(tables), has_primary, primary_is_fallback};
    const Sizes sizes = call.structure.sizes(hidden_units);
    ArrayReader(operands, results, is_float64).fill(call, sizes);
    prepare_to_fill(results);
    const Array& limits = call.in.time_limit;
    const Deadline deadline(is_float64 ? shortest<double>(limits) : shortest<float>(limits));
    call.deadline = &deadline;
    is_float64 ? solve_batch<double>(call, sharing_in(pool))
               : solve_batch<float>(call, sharing_in(pool));
  });
}

ffi::Error Vjp(ffi::ThreadPool pool, PackedTables packed, ffi::RemainingArgs operands,
               ffi::RemainingRets results, bool is_float64) {
  return handle(packed, [&](TableReader& tables) {
    VjpCall call{Structure::read(tables)};
    ArrayReader(operands, results, is_float64).fill(call, call.structure.sizes(0));
    prepare_to_fill(results);
    is_float64 ? work_in_lanes<double>(call, sharing_in(pool))
               : work_in_lanes<float>(call, sharing_in(pool));
  });
}

ffi::Error Sqp(ffi::ThreadPool pool, PackedTables packed, ffi::RemainingArgs operands,
               ffi::RemainingRets results, bool is_float64) {
  return handle(packed, [&](TableReader& tables) {
    SqpCall call{Structure::read(tables), sqp::Program::read(tables), is_float64};
    ArrayReader(operands, results, is_float64).fill(call, call.sizes());
    const Array& limits = call.in.time_limit;
    const Deadline deadline(is_float64 ? shortest<double>(limits) : shortest<float>(limits));
    call.deadline = &deadline;
    sharing_in(pool)(call.batch.count, [&] { call.work(); });
  });
}

auto Signature() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<PackedTables>()
      .RemainingArgs()
      .RemainingRets()
      .Attr<bool>("is_float64");
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_solve, Solve,
                              Signature()
                                  .Attr<bool>("has_primary")
                                  .Attr<bool>("primary_is_fallback")
                                  .Attr<int64_t>("hidden_units"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_vjp, Vjp, Signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_sqp, Sqp, Signature());
#pragma GCC visibility pop

}  // namespace unrolled_qp
