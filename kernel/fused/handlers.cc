// The XLA FFI handlers of the fused solver: they check the arrays, then start the work.
//
// The first operand holds the tables. Every other array has shape (batch..., length), with a one
// for each batch axis along which it is shared. One that is absent has length zero.
#include <algorithm>

#include "call.h"
#include "threads.h"

namespace unrolled_qp {
namespace {

enum Need { kRequired, kOptional };

// Hands out a call's operands and then its results, in order.
class ArrayReader {
 public:
  ArrayReader(ffi::RemainingArgs operands, ffi::RemainingRets results, const Structure& structure,
              Batch& batch)
      : operands_(operands),
        results_(results),
        batch_(batch),
        starts_(structure.system.matrix.starts),
        n(structure.system.matrix.n),
        m(structure.system.matrix.m),
        g(structure.inequalities) {
    precision = buffer(0).element_type();
    const auto shape = buffer(operands.size()).dimensions();
    require(shape.size() > 0);
    batch.rank = shape.size() - 1;
    batch.shape = shape.begin();
    for (int64_t axis = 0; axis < batch.rank; ++axis) batch.count *= shape[axis];
  }

  // A negative `length` takes any.
  Array take(int64_t length, Need need, ffi::DataType type) {
    const bool is_result = next_ >= operands_.size();
    const ffi::AnyBuffer given = buffer(next_++);
    const auto shape = given.dimensions();
    require(shape.size() == size_t(batch_.rank) + 1);
    if (shape.back() == 0 && (need == kOptional || length == 0)) return {};
    require(given.element_type() == type && shape.back() > 0);
    require(shape.back() == length || length < 0);
    int64_t count = 1;
    for (int64_t axis = 0; axis < batch_.rank; count *= shape[axis++]) {
      require(shape[axis] == batch_.shape[axis] || (shape[axis] == 1 && !is_result));
    }
    if (is_result) prepare_to_fill(given.untyped_data(), given.size_bytes());
    return {given.untyped_data(), shape.back(), count, shape.begin()};
  }

  Array real(int64_t length, Need need = kRequired) { return take(length, need, precision); }
  Array integer(Need need = kRequired) { return take(1, need, ffi::S32); }
  Array flag(Need need = kRequired) { return take(1, need, ffi::PRED); }

  DataArrays data(Need need) {
    const auto stored = [&](int64_t from, int64_t to) {
      return real(starts_[to] - starts_[from], need);
    };
    return {stored(0, n),       stored(n, n + g), stored(n + g, n + m), real(n, need),
            real(g, kOptional), real(g, need),    real(m - g, need),    real(n, kOptional),
            real(n, kOptional), real(1, need),    real(m, kOptional)};
  }

  PointArrays point(Need need) {
    return {real(n, need), real(g, need), real(m - g, need), real(n, need)};
  }

  ScalingArrays scaling(Need need) {
    return {real(n, need), real(m, need), real(1, need), real(1, kOptional),
            take(m, need, ffi::PRED)};
  }

  WeightArrays weights(Need need) {
    const Array output = take(-1, need, ffi::F32);
    return {output, take(1, need, ffi::F32), take(8 * output.length, need, ffi::F32),
            take(output.length, need, ffi::F32)};
  }

 private:
  ffi::AnyBuffer buffer(size_t index) const {
    require(index < operands_.size() + results_.size());
    return index < operands_.size() ? *operands_.get<ffi::AnyBuffer>(index)
                                    : **results_.get<ffi::AnyBuffer>(index - operands_.size());
  }

  ffi::RemainingArgs operands_;
  ffi::RemainingRets results_;
  Batch& batch_;
  const int32_t* starts_;
  size_t next_ = 0;

 public:
  const int64_t n, m, g;
  ffi::DataType precision;
};

template <typename Scalar, typename Call>
void start(ffi::ThreadPool& pool, const Call& call, bool may_share_lanes) {
  const int64_t count = call.batch.count;
  const bool is_side_by_side = may_share_lanes && count > 1 && !call.structure.is_large();
  // Waking a thread pays only if it finds a few groups.
  const int64_t groups = is_side_by_side ? count / (kVectorBytes / sizeof(Scalar)) : count;
  const int64_t helpers = groups < 2 ? 0 : std::min(pool.num_threads(), groups) - 1;
  share(pool, helpers, [&] {
    is_side_by_side ? Instance<Scalar, true>::work(call) : Instance<Scalar, false>::work(call);
  });
}

template <typename Call>
void start(ffi::ThreadPool& pool, const Call& call, ffi::DataType precision, bool may_share_lanes) {
  require(precision == ffi::F64 || precision == ffi::F32);
  precision == ffi::F64 ? start<double>(pool, call, may_share_lanes)
                        : start<float>(pool, call, may_share_lanes);
}

ffi::Error Solve(ffi::ThreadPool pool, PackedTables packed, ffi::RemainingArgs operands,
                 ffi::RemainingRets results, bool has_leader, bool finishes_with_leader) {
  return handle(packed, [&](TableReader& tables) {
    SolveCall call{Structure::read(tables), has_leader, finishes_with_leader};
    ArrayReader next(operands, results, call.structure, call.batch);
    call.in = {next.data(kRequired),
               next.point(kOptional),
               next.weights(has_leader || finishes_with_leader ? kRequired : kOptional),
               next.integer(),
               next.integer(),
               next.integer(),
               next.integer(),
               next.integer(),
               next.flag(),
               next.real(1),
               next.real(1),
               next.real(next.n + next.m)};
    call.out = {next.point(kOptional),   next.point(kOptional),   next.scaling(kOptional),
                next.integer(kOptional), next.real(1, kOptional), next.real(1, kOptional),
                next.integer(kOptional), next.flag(kOptional),    next.flag(kOptional)};
    // A group has one set of weights.
    const auto& [output, output_bias, hidden, hidden_bias] = call.in.weights;
    start(pool, call, next.precision,
          std::max({output.count, output_bias.count, hidden.count, hidden_bias.count}) <= 1);
  });
}

ffi::Error PullBack(ffi::ThreadPool pool, PackedTables packed, ffi::RemainingArgs operands,
                    ffi::RemainingRets results) {
  return handle(packed, [&](TableReader& tables) {
    PullBackCall call{Structure::read(tables)};
    ArrayReader next(operands, results, call.structure, call.batch);
    call.in = {next.data(kRequired),  next.point(kRequired),   next.scaling(kRequired), next.flag(),
               next.point(kOptional), next.real(1, kOptional), next.real(1, kOptional)};
    call.out = next.data(kOptional);
    start(pool, call, next.precision, true);
  });
}

auto Signature() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<PackedTables>()
      .RemainingArgs()
      .RemainingRets();
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    unrolled_qp_solve, Solve,
    Signature().Attr<bool>("has_leader").Attr<bool>("finishes_with_leader"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_pull_back, PullBack, Signature());
#pragma GCC visibility pop

}  // namespace unrolled_qp
