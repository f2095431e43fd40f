// Generated from unrolled_qp/definitions/ by `make headers`. Do not edit.
#pragma once

namespace unrolled_qp {

constexpr char kDigest[] = "5b63e0f025133c1d388e42f95936c7bf3d17f730ef03ad299b243623d4409b10";

}  // namespace unrolled_qp
