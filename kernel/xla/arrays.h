// The fused solver's arrays, as XLA passes them on a CPU or a GPU.
//
// Each has shape (batch..., length), with a one for each batch axis along which it is shared. One
// that is absent has length zero.
#pragma once

#include "../core/call.h"
#include "handler.h"

namespace unrolled_qp {

// Checks a call's operands and then its results, and hands them out in the generated order.
class ArrayReader {
 public:
  ArrayReader(ffi::RemainingArgs operands, ffi::RemainingRets results, bool is_float64)
      : operands_(operands), results_(results), real_(is_float64 ? ffi::F64 : ffi::F32) {}

  template <typename Call>
  void fill(Call& call, const Sizes& sizes) {
    Batch& batch = call.batch;
    const auto shape = buffer(operands_.size()).dimensions();
    require(shape.size() > 0 && shape.size() <= Batch::kMostAxes + 1, "the batch");
    batch.rank = shape.size() - 1;
    for (int64_t axis = 0; axis < batch.rank; ++axis)
      batch.count *= batch.shape[axis] = shape[axis];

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
    Array array{given.untyped_data(), length, 1};
    for (int64_t axis = 0; axis < batch.rank; ++axis) {
      require(shape[axis] == batch.shape[axis] || (shape[axis] == 1 && !is_result), name);
      array.count *= shape[axis];
      array.axes |= uint64_t{shape[axis] > 1} << axis;
    }
    return array;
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

}  // namespace unrolled_qp
