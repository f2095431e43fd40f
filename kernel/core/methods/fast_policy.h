// The `fast` policy's network, in float32 on whole vectors. Follows policies/fast.py.
#pragma once

#include <array>

#include "../simd/float_math.h"
#include "../simd/shape.h"

namespace unrolled_qp {
namespace {

// What the policy sees of the inequalities, each from its nearer side.
struct Observation {
  using Narrow = Lanes<float>;
  DEVICE static Narrow narrow(Pack pack) { return converted<Narrow>(pack); }

  Buffer<Narrow> slack, multiplier, residual, excess;  // the last is positive if it is violated
  Pack primal_norm, dual_norm;

  // One more pack fills the last vector of floats.
  DEVICE explicit Observation(Index packs)
      : slack(packs + 1), multiplier(packs + 1), residual(packs + 1), excess(packs + 1) {
    slack[packs] = multiplier[packs] = residual[packs] = excess[packs] = Narrow{};
  }
};

// One of the network's arrays. Each problem may have its own, as when a solver is stochastic.
class LaneWeights {
 public:
#if BATCHED
  LaneWeights(const Group& group, const Array& array) : is_shared_(array.count == 1) {
    for (int lane = 0; lane < kWidth; ++lane) of_lane_[lane] = group.values<float>(array, lane);
  }

  Floats operator[](Index k) const {
    if (is_shared_) return of_lane_[0][k] - Floats{};
    Floats floats;
    for (int lane = 0; lane < kFloats; ++lane) floats[lane] = of_lane_[lane % kWidth][k];
    return floats;
  }

 private:
  const float* of_lane_[kWidth];
  const bool is_shared_;
#else
  DEVICE LaneWeights(const Group& group, const Array& array)
      : values_(group.values<float>(array)) {}

  DEVICE Floats operator[](Index k) const { return values_[k] - Floats{}; }

 private:
  const float* values_;
#endif
};

class FastPolicy {
 public:
  DEVICE FastPolicy(const Group& group, const WeightArrays& weights, Index packs,
                    Index inequalities)
      : hidden_(group, weights.hidden),
        hidden_bias_(group, weights.hidden_bias),
        output_(group, weights.output),
        output_bias_(LaneWeights(group, weights.output_bias)[0]),
        width_(weights.output.length),
        vectors_{0, (packs * kWidth + kFloats - 1) / kFloats},
        log_sigma_(vectors_.last),
        sigma_(vectors_.last),
        histories_(inequalities >= kDampingInequalities ? vectors_.last : 0) {
    for (Index i : vectors_) log_sigma_[i] = Floats{};
    for (Index i : Span{0, histories_.size()}) histories_[i] = History{};
  }

  [[gnu::noinline]] DEVICE void choose(const Observation& seen, int steps, Mask is_warm) {
    if (any(~is_warm)) run_network(seen, steps);
    if (any(is_warm)) trust_active_set(seen, repeated(real(is_warm)) != 0);
    damp(seen);
    for (Index i : vectors_) sigma_[i] = float_exp(log_sigma_[i]);
  }

  DEVICE Pack sigma(Index pack) const {
    return converted<Pack>(viewed_as<const Observation::Narrow>(sigma_.data())[pack]);
  }

 private:
  static constexpr int kOfRow = kFastFeatures - 3;  // the features that differ between rows

  using Features = std::array<Floats, kOfRow>;

  struct History {
    Bits was_active, was_released;
    Floats log_sigma;
  };

  // Among many inequalities, slows down those that have been active and were then released.
  DEVICE void damp(const Observation& seen) {
    const auto within = [](Floats value, Floats centre, float reach) {
      return smaller(larger(value, centre - reach), centre + reach);
    };
    for (Index i : Span{0, histories_.size()}) {
      const History last = histories_[i];
      const Bits is_active = at(seen.multiplier, i) != 0;
      const Bits was_released = last.was_released | (last.was_active & ~is_active);
      const Floats centre = within(last.log_sigma, Floats{}, float32::kDampedLimit);
      const Floats near = within(log_sigma_[i], centre, float32::kDampedChange);
      log_sigma_[i] = was_released ? within(near, Floats{}, float32::kDampedLimit) : log_sigma_[i];
      histories_[i] = {is_active, was_released, log_sigma_[i]};
    }
  }

  DEVICE void trust_active_set(const Observation& seen, Bits is_warm) {
    for (Index i : vectors_) {
      const Floats guess =
          at(seen.multiplier, i) != 0 ? Floats{} + float32::kFastLogLimit : -float32::kFastLogLimit;
      log_sigma_[i] = is_warm ? guess : log_sigma_[i];
    }
  }

  DEVICE void run_network(const Observation& seen, int steps) {
    // The last three features are the same for all rows, so they join the bias.
    const auto of_norm = [](Pack norm) {
      return log(repeated(norm)) / float32::kFastLogScale + float32::kFastNormOffset;
    };
    const Floats primal = of_norm(seen.primal_norm), dual = of_norm(seen.dual_norm);
    const float youth = 2.0f / (1 + steps) - 1;
    Buffer<Floats> bias(width_);
    for (Index unit = 0; unit < width_; ++unit) {
      const auto w = [&](int k) { return hidden_[unit * kFastFeatures + kOfRow + k]; };
      bias[unit] = w(0) * primal + w(1) * dual + (w(2) * youth + hidden_bias_[unit]);
    }

    const Floats noise = repeated(kFastNoise * (seen.primal_norm + seen.dual_norm));
    const auto above_noise = [&, log_noise = log(noise)](Floats size) {
      return (log(size + noise) - log_noise) / float32::kFastRowScale;
    };
    Buffer<Features> features(vectors_.last);
    for (Index i : vectors_) {
      const Floats residual = at(seen.residual, i), multiplier = magnitude(at(seen.multiplier, i));
      const Floats moved = above_noise(magnitude(residual));
      features[i] = {above_noise(at(seen.slack, i)), above_noise(multiplier),
                     residual > 0 ? moved : -moved, at(seen.excess, i) > 0 ? Floats{} + 1 : -1,
                     log_sigma_[i] / float32::kFastLogScale};
      const Floats step = Floats{} + float32::kFastRuleStep;
      log_sigma_[i] = float32::kFastMemory * log_sigma_[i] + (multiplier > 0 ? step : -step) +
                      float32::kFastGain * output_bias_;
    }
    for (Index unit = 0; unit < width_; unit += 2)
      add_two_units(unit, features.data(), bias.data());
    for (Index i : vectors_)
      log_sigma_[i] =
          float32::kFastLogLimit * float_tanh(log_sigma_[i] * (1 / float32::kFastLogLimit));
  }

  // Their weights fit in the registers, and their soft signs share one division.
  DEVICE void add_two_units(Index unit, Pointer<const Features> features,
                            Pointer<const Floats> bias) {
    const Index other = std::min(unit + 1, width_ - 1);
    const Floats gains[] = {float32::kFastGain * output_[unit],
                            other > unit ? float32::kFastGain * output_[other] : Floats{}};
    const Floats biases[] = {bias[unit], bias[other]};
    Floats weights[2][kOfRow];
    for (int k = 0; k < kOfRow; ++k) {
      weights[0][k] = hidden_[unit * kFastFeatures + k];
      weights[1][k] = hidden_[other * kFastFeatures + k];
    }
    const Pointer<Floats> sums = log_sigma_.data();
    for (Index i : vectors_) {
      Floats a = biases[0], b = biases[1];
      for (int k = 0; k < kOfRow; ++k)
        a += weights[0][k] * features[i][k], b += weights[1][k] * features[i][k];
      const Floats below_a = 1 + magnitude(a), below_b = 1 + magnitude(b);
      sums[i] += (gains[0] * a * below_b + gains[1] * b * below_a) / (below_a * below_b);
    }
  }

  DEVICE static Floats at(const Buffer<Observation::Narrow>& values, Index i) {
    return viewed_as<const Floats>(values.data())[i];
  }

  DEVICE static Floats repeated(Pack pack) {
    Floats floats;
    for (int lane = 0; lane < kFloats; ++lane) floats[lane] = pack[lane % kWidth];
    return floats;
  }

  DEVICE static Floats log(Floats size) {
    return smaller(rough_log(size + float32::kFastLeastSize), Floats{} + float32::kFastLargestLog);
  }

  const LaneWeights hidden_, hidden_bias_, output_;
  const Floats output_bias_;
  Index width_;
  Span vectors_;
  Buffer<Floats> log_sigma_, sigma_;
  Buffer<History> histories_;
};

}  // namespace
}  // namespace unrolled_qp
