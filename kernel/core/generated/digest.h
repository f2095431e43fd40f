// Generated from unrolled_qp/definitions/ by `make headers`. Do not edit.
#pragma once

namespace unrolled_qp {

constexpr char kDigest[] = "f888dfe9e1d270e908d94e5bd3f7904f96b81fcdcf53b86fdd58142ba22900c5";

}  // namespace unrolled_qp
