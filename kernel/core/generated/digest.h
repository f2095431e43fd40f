// Generated from unrolled_qp/definitions/ by `make headers`. Do not edit.
#pragma once

namespace unrolled_qp {

constexpr char kDigest[] = "8895fd0af43138239c87652e0283bf9cd134ea87f05da3a930df62c91c4e64f6";

}  // namespace unrolled_qp
