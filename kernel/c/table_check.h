// Reading index tables that have left the process which made them.
#pragma once

#include "../core/call.h"

namespace unrolled_qp {

// `tables` are a version, a checksum, and what `Structure::read` takes. The checksum shows damage.
// Apart from that, each index is checked, so that no tables can lead a solve outside its arrays.
// It throws std::invalid_argument if they fail.
Structure read_checked(const int32_t* tables, int64_t length);

}  // namespace unrolled_qp
