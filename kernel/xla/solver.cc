// The XLA FFI handlers of the fused solver: they check the arrays, then start the work.
//
// The first operand holds the tables. Every other array has shape (batch..., length), with a one
// for each batch axis along which it is shared. One that is absent has length zero.
#include <algorithm>

#include "../core/call.h"
#include "threads.h"

namespace unrolled_qp {
namespace {

// Checks a call's operands and then its results, and hands them out in the generated order.
class ArrayReader {
 public:
  ArrayReader(ffi::RemainingArgs operands, ffi::RemainingRets results, bool is_float64)
      : operands_(operands), results_(results), real_(is_float64 ? ffi::F64 : ffi::F32) {}

  template <typename Call>
  void fill(Call& call, const Sizes& sizes) {
    Batch& batch = call.batch;
    const auto shape = buffer(operands_.size()).dimensions();
    require(shape.size() > 0);
    batch.rank = shape.size() - 1;
    batch.shape = shape.begin();
    for (int64_t axis = 0; axis < batch.rank; ++axis) batch.count *= shape[axis];

    const auto read = [&](Array& array, const Expected& as) { array = take(batch, as); };
    call.in.each(sizes, false, read);
    require(next_ == operands_.size());
    call.out.each(sizes, true, read);
    require(next_ == operands_.size() + results_.size());
  }

 private:
  Array take(const Batch& batch, const Expected& expected) {
    const auto& [name, length, type, is_optional] = expected;
    const bool is_result = next_ >= operands_.size();
    const ffi::AnyBuffer given = buffer(next_++);
    const auto shape = given.dimensions();
    require(shape.size() == size_t(batch.rank) + 1, name);
    if (shape.back() == 0 && (is_optional || length == 0)) return {};
    require(given.element_type() == in_xla(type) && shape.back() == length, name);
    int64_t count = 1;
    for (int64_t axis = 0; axis < batch.rank; count *= shape[axis++]) {
      require(shape[axis] == batch.shape[axis] || (shape[axis] == 1 && !is_result), name);
    }
    if (is_result) prepare_to_fill(given.untyped_data(), given.size_bytes());
    return {given.untyped_data(), length, count, shape.begin()};
  }

  ffi::DataType in_xla(Type type) const {
    if (type == Type::kReal) return real_;
    return type == Type::kFloat32 ? ffi::F32 : type == Type::kInt32 ? ffi::S32 : ffi::PRED;
  }

  ffi::AnyBuffer buffer(size_t index) const {
    require(index < operands_.size() + results_.size());
    return index < operands_.size() ? *operands_.get<ffi::AnyBuffer>(index)
                                    : **results_.get<ffi::AnyBuffer>(index - operands_.size());
  }

  ffi::RemainingArgs operands_;
  ffi::RemainingRets results_;
  ffi::DataType real_;
  size_t next_ = 0;
};

template <typename Scalar, typename Call>
void start(ffi::ThreadPool& pool, const Call& call, bool may_batch) {
  const int64_t count = call.batch.count;
  const bool is_batched = may_batch && count > 1 && !call.structure.is_large();
  // Waking a thread pays only if it finds a few groups.
  const int64_t groups = is_batched ? count / (kVectorBytes / sizeof(Scalar)) : count;
  const int64_t helpers = groups < 2 ? 0 : std::min(pool.num_threads(), groups) - 1;
  share(pool, helpers, [&] {
    is_batched ? Instance<Scalar, true>::work(call) : Instance<Scalar, false>::work(call);
  });
}

ffi::Error Solve(ffi::ThreadPool pool, PackedTables packed, ffi::RemainingArgs operands,
                 ffi::RemainingRets results, bool is_float64, bool has_primary,
                 bool primary_is_fallback, int64_t hidden_units) {
  return handle(packed, [&](TableReader& tables) {
    require(hidden_units > 0 || !(has_primary || primary_is_fallback), "the policy's network");
    SolveCall call{Structure::read(tables), has_primary, primary_is_fallback};
    const Sizes sizes = call.structure.sizes(hidden_units);
    ArrayReader(operands, results, is_float64).fill(call, sizes);

    bool shares_weights = true;  // as the problems in one SIMD vector must
    call.in.weights.each(sizes, false,
                         [&](Array& weights, Expected) { shares_weights &= weights.count <= 1; });
    is_float64 ? start<double>(pool, call, shares_weights)
               : start<float>(pool, call, shares_weights);
  });
}

ffi::Error Vjp(ffi::ThreadPool pool, PackedTables packed, ffi::RemainingArgs operands,
               ffi::RemainingRets results, bool is_float64) {
  return handle(packed, [&](TableReader& tables) {
    VjpCall call{Structure::read(tables)};
    ArrayReader(operands, results, is_float64).fill(call, call.structure.sizes(0));
    is_float64 ? start<double>(pool, call, true) : start<float>(pool, call, true);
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
#pragma GCC visibility pop

}  // namespace unrolled_qp
