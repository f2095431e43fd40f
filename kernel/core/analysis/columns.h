// The tables of a factor that is not large, in the order of `Columns::read` in linalg/ldl.h.
#pragma once

#include "tree.h"

namespace unrolled_qp::analysis {

// The columns that no unknown in `varies` reaches come first, as the constant block.
void add_columns(const Graph& graph, Index stored, const Tree& tree, const Flags& varies,
                 TableList& tables);

}  // namespace unrolled_qp::analysis
