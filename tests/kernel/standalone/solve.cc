// The smallest front end. It reads lines of a name and its numbers, solves by the interior-point
// method, and prints the status and x. An array that is not given is zero, or absent if it may be.
#include <cstdio>
#include <iostream>
#include <list>
#include <map>
#include <sstream>
#include <string>
#include <vector>

#include "core/call.h"

using namespace unrolled_qp;

int main() {
  std::map<std::string, std::vector<double>> given;
  for (std::string line, name, word; std::getline(std::cin, line);) {
    std::istringstream words(line);
    for (words >> name; words >> word;) given[name].push_back(std::stod(word));
  }
  const std::vector<int32_t> tables(given["tables"].begin(), given["tables"].end());
  TableReader reader(tables.data(), tables.size());
  SolveCall call{Structure::read(reader), /*has_primary=*/false, /*primary_is_fallback=*/false};
  const Sizes sizes = call.structure.sizes(/*hidden_units=*/0);

  std::list<std::vector<double>> memory;  // which has room for any of the types
  const auto allocate = [&](Array& array, const Expected& expected) {
    if (expected.length == 0) return;
    array = {memory.emplace_back(expected.length).data(), expected.length, 1};
  };
  call.in.each(sizes, false, [&](Array& array, const Expected& expected) {
    const std::vector<double>& values = given[expected.name];
    if (values.empty() && expected.is_optional) return;
    allocate(array, expected);
    if (expected.type == Type::kReal) {
      std::copy(values.begin(), values.end(), static_cast<double*>(array.data));
    } else if (expected.type == Type::kInt32) {
      std::copy(values.begin(), values.end(), static_cast<int32_t*>(array.data));
    }
  });
  call.out.each(sizes, true, allocate);

  Instance<double, false>::work(call);
  std::printf("%d", *static_cast<int32_t*>(call.out.status.data));
  const double* x = static_cast<double*>(call.out.point.x.data);
  for (int64_t i = 0; i < sizes.n; ++i) std::printf(" %.17g", x[i]);
}
