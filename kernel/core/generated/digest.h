// Generated from unrolled_qp/definitions/ by `make headers`. Do not edit.
#pragma once

namespace unrolled_qp {

constexpr char kDigest[] = "2a18beb8abff76cf2b9bf91b9d90ec3a4b2985592f2d2e25ddaaa9fe7c114b24";

}  // namespace unrolled_qp
