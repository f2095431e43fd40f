// The XLA FFI handlers of the fused solver on a GPU: they check the arrays, then launch it.
//
// The tables come twice: as the first operand, on the device, and as an attribute that the host
// can read. The first result is the launch's working memory. Its size sets the number of warps.
#include "../core/memory_bound.h"
#include "../xla/arrays.h"
#include "launch.h"

namespace unrolled_qp {
namespace {

using HostTables = ffi::Span<const int32_t>;
using Memory = ffi::ResultBufferR2<ffi::U8>;  // a row for each warp

Structure read(HostTables on_host, const int32_t* copy) {
  TableReader tables(on_host.begin(), on_host.size(), copy);
  return Structure::read(tables);
}

size_t bytes_per_warp(const Structure& structure, bool is_gradient, int64_t hidden_units,
                      bool is_float64, int64_t warp_size, int64_t threads_per_problem) {
  const MemoryBound bound{warp_size, threads_per_problem, is_float64 ? 8 : 4};
  const size_t bytes =
      is_gradient ? bound.of_gradients(structure) : bound.of_solves(structure, hidden_units);
  return sizeof(Counters) + bytes + -bytes % sizeof(Counters);
}

template <typename Call>
ffi::Error launch(Call call, int64_t hidden_units, cudaStream_t stream, PackedTables on_device,
                  ffi::RemainingArgs operands, Memory memory, ffi::RemainingRets results,
                  HostTables on_host, bool is_float64, int64_t warp_size,
                  int64_t threads_per_problem) {
  return guarded([&] {
    const Structure structure = read(on_host, on_host.begin());
    require(!structure.is_large() && on_device.element_count() == on_host.size(), "the tables");
    call.structure = read(on_host, on_device.typed_data());
    ArrayReader(operands, results, is_float64).fill(call, structure.sizes(hidden_units));
    if (call.batch.count == 0) return ffi::Error::Success();

    require(threads_per_problem > 0 && warp_size % threads_per_problem == 0, "the warp");
    const size_t warps = memory->dimensions()[0], row = memory->dimensions()[1];
    require(
        warps > 0 && row == bytes_per_warp(structure, std::is_same_v<Call, VjpCall>, hidden_units,
                                           is_float64, warp_size, threads_per_problem),
        "the working memory");
    const Launch launch{unsigned(warps), unsigned(warp_size / threads_per_problem),
                        unsigned(threads_per_problem), static_cast<char*>(memory->untyped_data()),
                        row};
    const cudaError_t error =
        is_float64 ? start<double>(call, launch, stream) : start<float>(call, launch, stream);
    return error ? ffi::Error::Internal(cudaGetErrorString(error)) : ffi::Error::Success();
  });
}

ffi::Error Solve(cudaStream_t stream, PackedTables on_device, ffi::RemainingArgs operands,
                 Memory memory, ffi::RemainingRets results, HostTables on_host, bool is_float64,
                 int64_t warp_size, int64_t threads_per_problem, bool has_primary,
                 bool primary_is_fallback, int64_t hidden_units) {
  if (hidden_units <= 0 && (has_primary || primary_is_fallback))
    return ffi::Error::InvalidArgument("the policy has no network");
  return launch(SolveCall{{}, has_primary, primary_is_fallback}, hidden_units, stream, on_device,
                operands, memory, results, on_host, is_float64, warp_size, threads_per_problem);
}

ffi::Error Vjp(cudaStream_t stream, PackedTables on_device, ffi::RemainingArgs operands,
               Memory memory, ffi::RemainingRets results, HostTables on_host, bool is_float64,
               int64_t warp_size, int64_t threads_per_problem) {
  return launch(VjpCall{}, 0, stream, on_device, operands, memory, results, on_host, is_float64,
                warp_size, threads_per_problem);
}

auto Signature() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::PlatformStream<cudaStream_t>>()
      .Arg<PackedTables>()
      .RemainingArgs()
      .Ret<ffi::BufferR2<ffi::U8>>()
      .RemainingRets()
      .Attr<HostTables>("tables")
      .Attr<bool>("is_float64")
      .Attr<int64_t>("warp_size")
      .Attr<int64_t>("threads_per_problem");
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_cuda_solve, Solve,
                              Signature()
                                  .Attr<bool>("has_primary")
                                  .Attr<bool>("primary_is_fallback")
                                  .Attr<int64_t>("hidden_units"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(unrolled_qp_cuda_vjp, Vjp, Signature());

// What Python must know to plan a launch: `Needs` in engine/fused/launch.py.
extern "C" void unrolled_qp_cuda_needs(const int32_t* tables, int64_t length, int64_t hidden_units,
                                       int64_t warp_size, int64_t threads_per_problem,
                                       bool is_gradient, bool is_float64, int64_t facts[2]) {
  const Structure structure = read({tables, size_t(length)}, tables);
  facts[0] = bytes_per_warp(structure, is_gradient, hidden_units, is_float64, warp_size,
                            threads_per_problem);
  facts[1] = structure.system.factor.entries() / structure.system.factor.size;
}
#pragma GCC visibility pop

}  // namespace unrolled_qp
