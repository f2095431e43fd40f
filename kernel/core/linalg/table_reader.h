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
  TableReader(const int32_t* data, int64_t size) : next_(data), end_(data + size) {}

  int64_t next_length() const {
    require(next_ < end_);
    return *next_;
  }

  const int32_t* take(int64_t length) {
    require(length == next_length() && length < end_ - next_);
    return std::exchange(next_, next_ + 1 + length) + 1;
  }

  const int32_t* take_any() { return take(next_length()); }

 private:
  const int32_t *next_, *end_;
};

}  // namespace unrolled_qp
