// The solver is compiled once for each PRECISION and each kind of pack, which is why its namespace
// has no name.
#pragma once

#include <limits>
#include <type_traits>

#include "../generated/constants.h"

namespace unrolled_qp {
namespace {

using namespace PRECISION;  // its constants
using Scalar = std::remove_const_t<decltype(kFar)>;

constexpr Scalar kEps = std::numeric_limits<Scalar>::epsilon();
constexpr Scalar kInfinity = std::numeric_limits<Scalar>::infinity();

}  // namespace
}  // namespace unrolled_qp
