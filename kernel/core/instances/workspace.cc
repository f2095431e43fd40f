// The workspace, with the memory that it owns.
#define PRECISION float64
#define BATCHED false
#include "../workspace/kept_solver.h"

namespace unrolled_qp {
namespace {

class OwningWorkspace final : public Workspace {
 public:
  OwningWorkspace(const Structure& structure, const WeightArrays& weights, const StartArrays& start,
                  const DataArrays& data, Memory memory)
      : pool_(memory == kOwnMemory ? own_pool_ : Pool::current()) {
    const Call call(pool_);
    solver_.emplace(structure, weights, start, data);
    if (memory == kThreadsMemory) return;
    // The active-set method takes fewer blocks than a whole solve, but keeps some during one.
    const Rows& matrix = structure.system.matrix;
    pool_.reserve(MemoryBound().of_solves(structure, weights.output.length) +
                  kKeptVectors * MemoryBound().of_vector(matrix.n, matrix.m));
  }

  bool is_valid() const { return solver_->is_valid(); }

  bool update(const DataArrays& changes) override {
    const Call call(pool_);
    return solver_->update(changes);
  }

  void start_from(const PointArrays& start) override {
    const Call call(pool_);
    solver_->start_from(start);
  }

  void solve(const Settings& settings, const Deadline& deadline, const SolveOutputs& out) override {
    const Call call(pool_);
    solver_->solve(settings, deadline, out);
  }

  const DataArrays& data() const override { return solver_->data(); }
  PointArrays start() const override { return solver_->start(); }

 private:
  static constexpr int kKeptVectors = 20;

  struct Call {
    explicit Call(Pool& pool) : scope(pool) {}
    Pool::Scope scope;
    WithoutDenormals rounding;
  };

  Pool own_pool_;
  Pool& pool_;
  std::optional<KeptSolver> solver_;
};

}  // namespace

std::unique_ptr<Workspace> Workspace::make(const Structure& structure, const WeightArrays& weights,
                                           const StartArrays& start, const DataArrays& data,
                                           Memory memory) {
  auto workspace = std::make_unique<OwningWorkspace>(structure, weights, start, data, memory);
  if (!workspace->is_valid()) return nullptr;
  return workspace;
}

}  // namespace unrolled_qp
