// Generated from unrolled_qp/definitions/ by `make headers`. Do not edit.
#pragma once

namespace unrolled_qp {

constexpr char kDigest[] = "63fa44c4639f7c0c413dff594eb6d043a098794aad240d7fdd3a5302435dbdd6";

}  // namespace unrolled_qp
