// Runs the single solver in a pool whose arena has the size of the bound, each
// time on a new thread.
//
// Its input is like the driver's. An array that is not given is zero, or absent
// if it may be. For each `solve` it prints the status, and the bytes reserved,
// carved and taken from the heap.
#include <cstdio>
#include <list>
#include <map>
#include <string>
#include <thread>
#include <vector>

#include "core/memory_bound.h"

using namespace unrolled_qp;

using Given = std::map<std::string, std::vector<double>>;

void solve(Given &given, Pool &pool) {
  const std::vector<int32_t> tables(given["tables"].begin(),
                                    given["tables"].end());
  TableReader reader(tables.data(), tables.size());
  SolveCall call{Structure::read(reader), given["solve"][0] != 0,
                 given["solve"][1] != 0};
  const Sizes sizes = call.structure.sizes(given["output"].size());

  std::list<std::vector<double>> memory; // which has room for any of the types
  const auto allocate = [&](Array &array, const Expected &expected) {
    if (expected.length > 0)
      array = {memory.emplace_back(expected.length).data(), expected.length, 1};
  };
  call.in.each(sizes, false, [&](Array &array, const Expected &expected) {
    const std::vector<double> &values = given[expected.name];
    if (!values.empty() || !expected.is_optional)
      allocate(array, expected);
    const auto fill = [&](auto *to) {
      std::copy(values.begin(), values.end(), to);
    };
    if (expected.type == Type::kReal)
      fill(static_cast<double *>(array.data));
    if (expected.type == Type::kFloat32)
      fill(static_cast<float *>(array.data));
    if (expected.type == Type::kInt32)
      fill(static_cast<int32_t *>(array.data));
  });
  call.out.each(sizes, true, allocate);

  const size_t bound =
      MemoryBound().of_solves(call.structure, sizes.hidden_units);
  const Pool::Scope scope(pool);
  pool.reserve(bound * given["share"][0]);
  Instance<double, false>::work(call);
  std::printf("%d %zu %zu %zu\n", *static_cast<int32_t *>(call.out.status.data),
              bound, pool.bytes_carved(), pool.bytes_from_heap());
}

int main() {
  Pool pool;
  Given given;
  char word[32];
  for (int count; std::scanf("%31s %d", word, &count) == 2;) {
    given[word].resize(count);
    for (double &number : given[word]) {
      if (std::scanf("%lf", &number) != 1)
        return 1;
    }
    if (word == std::string("solve"))
      std::thread([&] { solve(given, pool); }).join();
  }
}
