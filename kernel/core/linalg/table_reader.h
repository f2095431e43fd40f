// The host packs a call's index tables into one array, each after its length.
#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>
#include <utility>

namespace unrolled_qp {

// A front end turns the exception into an error of its call.
inline void require(bool condition, const char* culprit = "an operand") {
  if (!condition) throw std::invalid_argument(culprit + std::string(" has the wrong size or type"));
}

class TableReader {
 public:
  TableReader(const int32_t* data, int64_t size) : TableReader(data, size, data) {}

  // The tables that are taken then point into `copy`, which may be on a device.
  TableReader(const int32_t* data, int64_t size, const int32_t* copy)
      : data_(data), copy_(copy), next_(data), end_(data + size) {}

  int64_t next_length() const {
    require(next_ < end_);
    return *next_;
  }

  // A table that is read at once.
  const int32_t* take_numbers(int64_t length) {
    require(length == next_length() && length >= 0 && length < end_ - next_);
    return std::exchange(next_, next_ + 1 + length) + 1;
  }

  const int32_t* take(int64_t length) { return copy_ + (take_numbers(length) - data_); }
  const int32_t* take_any() { return take(next_length()); }

  // An entry of a table that was taken.
  int32_t read(const int32_t* entry) const { return data_[entry - copy_]; }

  bool is_at_end() const { return next_ == end_; }

  // Of a table that was taken.
  static int64_t length_of(const void* table) { return static_cast<const int32_t*>(table)[-1]; }

 private:
  const int32_t *data_, *copy_, *next_, *end_;
};

}  // namespace unrolled_qp
