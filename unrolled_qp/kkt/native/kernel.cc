// The XLA FFI handlers. Vectors have shape (lanes..., length), packed arrays (length, lanes...).
#include <initializer_list>
#include <memory>
#include <new>
#include <utility>

#include "algebra.h"
#include "lanes.h"
#include "xla/ffi/api/ffi.h"

namespace unrolled_qp {
namespace {

namespace ffi = xla::ffi;
using Table = ffi::BufferR1<ffi::S32>;
using Input = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;
using Operand = std::pair<Input, int64_t>;  // an array, and its length for one problem

// The sizes of a call, read off its pair of vectors.
struct Batch {
  int64_t n = -1, m = -1, count = 1;
  ffi::DataType type;

  Batch(const Input& x, const Input& v) : type(x.element_type()) {
    const auto shape = x.dimensions();
    if (shape.size() == 0 || v.dimensions().size() == 0) return;
    n = shape.back();
    m = v.dimensions().back();
    for (size_t axis = 0; axis + 1 < shape.size(); ++axis) count *= shape[axis];
  }

  // Checks the operands' sizes and precision, then runs `job` with `values` of workspace.
  template <typename Job>
  ffi::Error run(bool tables_fit, std::initializer_list<Operand> operands, int64_t values,
                 const Job& job) const {
    bool fits = tables_fit && (type == ffi::F64 || type == ffi::F32);
    for (const auto& [array, length] : operands) {
      fits = fits && array.element_type() == type &&
             static_cast<int64_t>(array.element_count()) == length * count;
    }
    if (!fits) return ffi::Error::InvalidArgument("operands disagree in size or precision");
    void* scratch = workspace(values);
    if (!scratch) return ffi::Error(ffi::ErrorCode::kResourceExhausted, "out of memory");
    type == ffi::F64 ? unrolled_qp::run<double>(job, count, scratch)
                     : unrolled_qp::run<float>(job, count, scratch);
    return ffi::Error::Success();
  }

  static void* workspace(int64_t values) {
    struct alignas(kWidestVectorBytes) Slot {
      char bytes[kWidestVectorBytes];
    };
    thread_local std::unique_ptr<Slot[]> slots;
    thread_local int64_t capacity = 0;
    if (!slots || capacity < values) {
      slots.reset(new (std::nothrow) Slot[values]());
      capacity = values;
    }
    return slots.get();
  }

  // Whether `starts` divides `entries` among the n + m unknowns.
  bool divides(const Table& starts, const Table& entries) const {
    return n >= 0 && length(starts) == n + m + 1 && starts.typed_data()[n + m] == length(entries);
  }

  template <typename L>
  void load(const L& lanes, const Input& x, const Input& v, typename L::Value* u) const {
    lanes.load(x.untyped_data(), n, u);
    lanes.load(v.untyped_data(), m, u + n);
  }

  static int64_t length(const Table& table) { return table.element_count(); }
};

template <typename Reduce>
ffi::Error Multiply(Table starts, Table columns, Input values, Input x, Input v, Output Px,
                    Output Ctv, Output Cx) {
  const Batch batch(x, v);
  const int64_t n = batch.n, m = batch.m;
  const Rows matrix{n, m, starts.typed_data(), columns.typed_data()};
  const auto job = [&](auto lanes) {
    auto *u = lanes.workspace(), *out = u + n + m;
    batch.load(lanes, x, v, u);
    multiply<Reduce>(matrix, lanes.packed(values.untyped_data()), u, out);
    lanes.store(out, n, Px->untyped_data());
    lanes.store(out + n, n, Ctv->untyped_data());
    lanes.store(out + 2 * n, m, Cx->untyped_data());
  };
  return batch.run(batch.divides(starts, columns),
                   {{values, Batch::length(columns)}, {v, m}, {*Px, n}, {*Ctv, n}, {*Cx, m}},
                   3 * n + 2 * m, job);
}

ffi::Error Outer(Table starts, Table columns, Input x, Input v, Output products) {
  const Batch batch(x, v);
  const Rows matrix{batch.n, batch.m, starts.typed_data(), columns.typed_data()};
  const auto job = [&](auto lanes) {
    batch.load(lanes, x, v, lanes.workspace());
    outer(matrix, lanes.workspace(), lanes.packed(products->untyped_data()));
  };
  return batch.run(batch.divides(starts, columns),
                   {{v, batch.m}, {*products, Batch::length(columns)}}, batch.n + batch.m, job);
}

ffi::Error Decompose(Table order, Table starts, Table rows, Table sources, Table dense_starts,
                     Table dense_entries, Table dense_columns, Table scattered_starts,
                     Table scattered_entries, Table scattered_columns, Input values, Input a,
                     Input d, Output factor, Output repairs, int64_t stored, double tiny_pivot,
                     double repaired_pivot) {
  const Batch batch(a, d);
  const int64_t size = batch.n + batch.m;
  const Columns shape{batch.n, batch.m, order.typed_data(), starts.typed_data(), rows.typed_data()};
  bool tables_fit = Batch::length(order) == size && batch.divides(starts, rows) &&
                    batch.divides(starts, sources);
  const auto updates = [&](const Table& starts, const Table& entries, const Table& columns) {
    tables_fit = tables_fit && batch.divides(starts, entries) && batch.divides(starts, columns);
    return Updates{starts.typed_data(), entries.typed_data(), columns.typed_data()};
  };
  const Elimination plan{sources.typed_data(), updates(dense_starts, dense_entries, dense_columns),
                         updates(scattered_starts, scattered_entries, scattered_columns),
                         tiny_pivot, repaired_pivot};
  const auto job = [&](auto lanes) {
    auto* diagonals = lanes.workspace();
    batch.load(lanes, a, d, diagonals);
    const auto count = decompose<typename decltype(lanes)::Scalar>(
        shape, plan, lanes.packed(values.untyped_data()), diagonals, diagonals + size,
        lanes.packed(factor->untyped_data()));
    lanes.store(&count, 1, repairs->untyped_data());
  };
  return batch.run(tables_fit,
                   {{values, stored}, {d, batch.m}, {*factor, Batch::length(rows)}, {*repairs, 1}},
                   (2 * kPanel + 1) * size, job);
}

ffi::Error Substitute(Table order, Table starts, Table rows, Input factor, Input r1, Input r2,
                      Output x, Output v) {
  const Batch batch(r1, r2);
  const int64_t n = batch.n, m = batch.m;
  const Columns shape{n, m, order.typed_data(), starts.typed_data(), rows.typed_data()};
  const auto job = [&](auto lanes) {
    auto* u = lanes.workspace();
    batch.load(lanes, r1, r2, u);
    substitute(shape, lanes.packed(factor.untyped_data()), u, u + n + m);
    lanes.store(u, n, x->untyped_data());
    lanes.store(u + n, m, v->untyped_data());
  };
  return batch.run(Batch::length(order) == n + m && batch.divides(starts, rows),
                   {{factor, Batch::length(rows)}, {r2, m}, {*x, n}, {*v, m}}, 2 * (n + m), job);
}

// The binding of a handler that takes so many tables, inputs and outputs, in that order.
template <int kTables, int kInputs, int kOutputs>
auto Signature() {
  if constexpr (kOutputs > 0) {
    return Signature<kTables, kInputs, kOutputs - 1>().template Ret<Input>();
  } else if constexpr (kInputs > 0) {
    return Signature<kTables, kInputs - 1, 0>().template Arg<Input>();
  } else if constexpr (kTables > 0) {
    return Signature<kTables - 1, 0, 0>().template Arg<Table>();
  } else {
    return ffi::Ffi::Bind();
  }
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_multiply, Multiply<Sum>, (Signature<2, 3, 3>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_largest_terms, Multiply<Largest>,
                              (Signature<2, 3, 3>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_outer, Outer, (Signature<2, 2, 1>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_substitute, Substitute,
                              (Signature<3, 3, 2>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_decompose, Decompose,
                              (Signature<10, 3, 2>()
                                   .Attr<int64_t>("stored")
                                   .Attr<double>("tiny_pivot")
                                   .Attr<double>("repaired_pivot")));

}  // namespace unrolled_qp
