// The XLA FFI handlers of single operations, for steps that run in JAX.
// Vectors have shape (lanes..., length), and packed arrays (length, lanes...).
#include <initializer_list>

#include "../core/linalg/substitution.h"
#include "../core/memory.h"
#include "handler.h"
#include "lanes.h"

namespace unrolled_qp {
namespace {

using Input = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;
using Operand = std::pair<Input, int64_t>;  // an array, and its length for one problem

// Checks the operands' sizes and precision, then runs `job(lanes, u)`. Its workspace u has room for
// so many `values`, and starts with the vectors x and v.
template <typename Job>
void run_job(int64_t n, int64_t m, Input x, Input v, std::initializer_list<Operand> others,
             int64_t values, const Job& job) {
  const ffi::DataType type = x.element_type();
  const int64_t count = x.element_count() / n;
  const auto check = [&](const Input& array, int64_t length) {
    require(array.element_type() == type && int64_t(array.element_count()) == length * count);
  };
  require(type == ffi::F64 || type == ffi::F32);
  check(x, n);
  check(v, m);
  for (const auto& [array, length] : others) check(array, length);

  Buffer<char> workspace(values * kVectorBytes);
  const auto with_vectors = [&](auto lanes) {
    auto* u = reinterpret_cast<typename decltype(lanes)::Value*>(workspace.data());
    lanes.load(x.untyped_data(), n, u);
    lanes.load(v.untyped_data(), m, u + n);
    job(lanes, u);
  };
  type == ffi::F64 ? run<double>(with_vectors, count) : run<float>(with_vectors, count);
}

template <typename Reduce>
ffi::Error Multiply(PackedTables packed, Input values, Input x, Input v, Output Px, Output Ctv,
                    Output Cx) {
  return handle(packed, [&](TableReader& tables) {
    const Rows matrix = Rows::read(tables);
    const int64_t n = matrix.n, m = matrix.m;
    const auto job = [&](auto lanes, auto* u) {
      auto *of_P = u + n + m, *of_C = of_P + n;
      multiply<Reduce>(matrix, lanes.packed(values.untyped_data()), u, of_P, of_C);
      lanes.store(of_P, n, Px->untyped_data());
      lanes.store(of_C, n, Ctv->untyped_data());
      lanes.store(of_C + n, m, Cx->untyped_data());
    };
    run_job(n, m, x, v, {{values, matrix.stored}, {*Px, n}, {*Ctv, n}, {*Cx, m}}, 3 * n + 2 * m,
            job);
  });
}

ffi::Error Outer(PackedTables packed, Input x, Input v, Output products) {
  return handle(packed, [&](TableReader& tables) {
    const Rows matrix = Rows::read(tables);
    const auto job = [&](auto lanes, auto* u) {
      const auto out = lanes.packed(products->untyped_data());
      outer(matrix, u, [out](int64_t p, auto product) { out[p] = product; });
    };
    run_job(matrix.n, matrix.m, x, v, {{*products, matrix.stored}}, matrix.n + matrix.m, job);
  });
}

ffi::Error Decompose(PackedTables packed, Input values, Input a, Input d, Output factor,
                     Output is_sound) {
  return handle(packed, [&](TableReader& tables) {
    const Columns shape = Columns::read(tables);
    require(!shape.is_large || int64_t(a.element_count()) == shape.n);
    const auto job = [&](auto lanes, auto* diagonals) {
      using L = decltype(lanes);
      const Elimination<typename L::Scalar, typename L::Packed, typename L::Value> elimination(
          shape, lanes.packed(factor->untyped_data()), diagonals, diagonals + shape.size);
      elimination.load(lanes.packed(values.untyped_data()));
      const auto flags = elimination.finish();
      lanes.store(&flags, 1, is_sound->untyped_data());
    };
    run_job(shape.n, shape.size - shape.n, a, d,
            {{values, shape.stored}, {*factor, shape.entries()}, {*is_sound, 1}},
            shape.size + shape.workspace(), job);
  });
}

ffi::Error Substitute(PackedTables packed, Input factor, Input r1, Input r2, Output x, Output v) {
  return handle(packed, [&](TableReader& tables) {
    const Columns shape = Columns::read(tables);
    const int64_t n = shape.n, m = shape.size - n;
    require(!shape.is_large || int64_t(r1.element_count()) == n);
    const auto job = [&](auto lanes, auto* u) {
      substitute(shape, lanes.packed(factor.untyped_data()), u);
      lanes.store(u, n, x->untyped_data());
      lanes.store(u + n, m, v->untyped_data());
    };
    run_job(n, m, r1, r2, {{factor, shape.entries()}, {*x, n}, {*v, m}}, n + m, job);
  });
}

// The binding of a handler that takes the tables, then so many inputs and outputs.
template <int kInputs, int kOutputs>
auto Signature() {
  if constexpr (kOutputs > 0) {
    return Signature<kInputs, kOutputs - 1>().template Ret<Input>();
  } else if constexpr (kInputs > 0) {
    return Signature<kInputs - 1, 0>().template Arg<Input>();
  } else {
    return ffi::Ffi::Bind().Arg<PackedTables>();
  }
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_multiply, Multiply<Sum>, (Signature<3, 3>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_largest_terms, Multiply<Largest>, (Signature<3, 3>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_outer, Outer, (Signature<2, 1>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_decompose, Decompose, (Signature<3, 2>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_substitute, Substitute, (Signature<3, 2>()));
#pragma GCC visibility pop

}  // namespace unrolled_qp
