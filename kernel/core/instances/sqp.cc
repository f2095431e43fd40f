// A batch of nonlinear programs, from their arrays to their results.
#include "../sqp.h"

#include "../simd/denormals.h"
#include "../sqp/loop.h"
#include "../sqp/reliability.h"

namespace unrolled_qp::sqp {
namespace {

constexpr Precision kOfFloat64{kAugmentation, kKktShift, kKktAccuracy, kWeaklyActiveRow};
constexpr Precision kOfFloat32{float32::kAugmentation, float32::kKktShift, float32::kKktAccuracy,
                               float32::kWeaklyActiveRow};

// One problem's part of a call's arrays.
template <typename Real>
class Member {
 public:
  Member(const SqpCall& call, int64_t index) : call_(call), program_(call.program), index_(index) {}

  void solve() const {
    const SqpInputs& in = call_.in;
    const Model model{program_,
                      call_.structure.inequalities,
                      bounds(in.lower),
                      bounds(in.upper),
                      scattered(read(in.penalty), program_.rows),
                      read(in.data)};
    const Tolerance tolerance{*at<Real>(in.eps_abs), *at<Real>(in.eps_rel)};
    const Point start{read(in.start.x), read(in.start.v), read(in.start.z_box)},
        probe = this->probe();
    Subproblems subproblems(model, call_.structure, weights(), tolerance, *call_.deadline);
    Loop loop(model, subproblems, tolerance, probe.x, *at<int32_t>(in.max_iter), *call_.deadline);
    report(model, loop.run(scattered(start, program_)), probe);
    write<int32_t>(call_.out.iterations, loop.iterations);
    write<int32_t>(call_.out.qp_iterations, subproblems.steps);
  }

 private:
  template <typename Entry>
  Entry* at(const Array& array) const {
    return static_cast<Entry*>(array.data) + call_.batch.position(array, index_) * array.length;
  }

  Values read(const Array& array) const {
    const Real* first = array ? at<Real>(array) : nullptr;
    return tabulate(array.length, [=](Index i) {
      return abs(first[i]) == Real(kFar) ? sign(first[i]) * kFar : first[i];
    });
  }

  Values bounds(const Array& array) const { return scattered(read(array), program_.variables); }

  Point probe() const {
    const Values xv = read(call_.in.probe);
    const Index n = program_.variables.size;
    const Values x = tabulate(n, [&](Index j) { return xv[j]; });
    return scattered({x, tabulate(xv.size() - n, [&](Index i) { return xv[n + i]; }), x}, program_);
  }

  WeightArrays weights() const {
    WeightArrays own = call_.in.weights;
    own.each(Sizes{}, false, [&](Array& array, const Expected&) {
      if (array) array = single(at<float>(array), array.length);
    });
    return own;
  }

  template <typename Entry>
  void write(const Array& array, Entry value) const {
    if (array) *at<Entry>(array) = value;
  }

  void write_vector(const Array& array, const Values& values) const {
    if (array) std::copy_n(values.data(), array.length, at<Real>(array));
  }

  void report(const Model& model, const Iteration& end, const Point& probe) const {
    const SqpOutputs& out = call_.out;
    const Point point = gathered(end.point, program_);
    write_vector(out.point.x, point.x);
    write_vector(out.point.v, point.v);
    write_vector(out.point.z_box, point.z_box);
    write<int32_t>(out.status, end.status);
    write<Real>(out.cost_scale, end.cost_scale);
    write<Real>(out.objective, end.local.cost);
    write<Real>(out.violation,
                sum(model.m, [&](Index i) { return model.violation(i, end.local.rows[i]); }));
    if (!out.reliable_gradient) return;
    const Precision& precision = call_.is_float64 ? kOfFloat64 : kOfFloat32;
    write<bool>(out.reliable_gradient,
                end.is_solved() &&
                    is_reliable(model, end.point, end.local, end.cost_scale, probe, precision));
  }

  const SqpCall& call_;
  const Program& program_;
  const int64_t index_;
};

}  // namespace
}  // namespace unrolled_qp::sqp

void unrolled_qp::SqpCall::work() const {
  const WithoutDenormals rounding;
  for (int64_t index; (index = __atomic_fetch_add(&batch.next, 1, __ATOMIC_RELAXED)) < batch.count;)
    is_float64 ? sqp::Member<double>(*this, index).solve()
               : sqp::Member<float>(*this, index).solve();
}
