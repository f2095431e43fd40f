// The analysis's interface: from a pattern to the tables that the solver reads.
//
// It makes no large factor, which is one of more than kLargeFactor entries. It finds out that a
// factor is large in a time that does not depend on how large, and then gives nothing.
#pragma once

#include <array>
#include <optional>

#include "pattern.h"

namespace unrolled_qp::analysis {

bool is_large(const Pattern& pattern);

// For `Rows::read` in linalg/products.h.
TableList matrix_rows(const Pattern& pattern);

// For `Columns::read` in linalg/ldl.h, where any diagonal may be new.
std::optional<TableList> factor_columns(const Pattern& pattern);

struct Request {
  Pattern system;
  Index inequalities;
  // Whether the primary solver's steps change the diagonals of the variables, of G's rows and of
  // A's. Absent if it takes no steps.
  std::optional<std::array<bool, 3>> varies;
  // The caller's own tables for a large factor of the system, and of P alone.
  std::optional<TableList> large_system, large_cost;
};

// For `Structure::read` in call.h. Nothing if a factor is large and the request lacks it.
std::optional<TableList> structure_tables(Request request);

// The solver reads one array, in which each table follows its length.
int64_t packed_size(const TableList& tables);
void pack(const TableList& tables, Index* packed);
TableList unpack(const Index* packed, int64_t size);

}  // namespace unrolled_qp::analysis
