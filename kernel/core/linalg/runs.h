// Loops over sparse rows or columns, most of which are too short to pay for a loop of their own.
// The host sorts them into runs of equal length, and the short lengths have unrolled code.
#pragma once

#include <type_traits>

#include "table_reader.h"

namespace unrolled_qp {

constexpr int kMostUnrolled = 8;

// Calls `visit(length)`, with a compile-time constant if the length is short.
template <int kLength = 0, typename Visit>
[[gnu::always_inline]] inline void with_length(int64_t length, Visit visit) {
  if constexpr (kLength > kMostUnrolled) {
    visit(length);
  } else if (length == kLength) {
    visit(std::integral_constant<int64_t, kLength>());
  } else {
    with_length<kLength + 1>(length, visit);
  }
}

// Whether `with_length` has found it too long to unroll.
template <typename Length>
constexpr bool is_long(Length) {
  return std::is_integral_v<Length>;
}

// Calls `step(k)` for k from `first` up to `length`.
template <typename Length, typename Step>
[[gnu::always_inline]] inline void repeat(int64_t first, Length length, Step step) {
  const int64_t last = length;
  if constexpr (std::is_integral_v<Length>) {
#pragma GCC unroll 2
    for (int64_t k = first; k < last; ++k) step(k);
  } else {
#pragma GCC unroll 8
    for (int64_t k = first; k < last; ++k) step(k);
  }
}

// Reduces `term(k)` for k up to `length`. A long chain is split, so that its links overlap in time.
template <typename Reduce, typename Length, typename Term>
[[gnu::always_inline]] inline auto reduce(Length length, Term term) {
  decltype(term(0)) a{}, b{}, c{}, d{};
  int64_t k = 0;
  if constexpr (std::is_integral_v<Length>) {
    for (; k + 4 <= length; k += 4) {
      a = Reduce::of(a, term(k)), b = Reduce::of(b, term(k + 1));
      c = Reduce::of(c, term(k + 2)), d = Reduce::of(d, term(k + 3));
    }
    a = Reduce::of(Reduce::of(a, b), Reduce::of(c, d));
  }
  repeat(k, length, [&](int64_t k) { a = Reduce::of(a, term(k)); });
  return a;
}

class Runs {
 public:
  Runs() = default;
  explicit Runs(TableReader& tables)
      : count_(tables.next_length() / 3),
        runs_(reinterpret_cast<const Run*>(tables.take(3 * count_))) {}

  // Calls `visit(index, length)` for each member of each run.
  template <typename Visit>
  [[gnu::flatten, gnu::noinline]] void each(Visit visit) const {
    for (const Run *run = runs_, *end = runs_ + count_; run != end; ++run) {
      with_length(run->length, [&, first = run->first, last = run->last](auto length) {
        for (int64_t index = first; index < last; ++index) visit(index, length);
      });
    }
  }

  template <typename Visit>
  [[gnu::flatten, gnu::noinline]] void each_backwards(Visit visit) const {
    for (const Run *run = runs_ + count_, *end = runs_; run-- != end;) {
      with_length(run->length, [&, first = run->first, last = run->last](auto length) {
        for (int64_t index = last - 1; index >= first; --index) visit(index, length);
      });
    }
  }

 private:
  struct Run {
    int32_t length, first, last;
  };

  int64_t count_ = 0;
  const Run* runs_ = nullptr;
};

}  // namespace unrolled_qp
