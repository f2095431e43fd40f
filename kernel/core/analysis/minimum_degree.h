// The order of Amestoy, Davis and Duff, "An Approximate Minimum Degree Ordering Algorithm" (1996).
#pragma once

#include <optional>

#include "pattern.h"

namespace unrolled_qp::analysis {

// Gives up as soon as the factor is known to have more than `most_entries`.
std::optional<Indices> minimum_degree(const Graph& graph, int64_t most_entries);

}  // namespace unrolled_qp::analysis
