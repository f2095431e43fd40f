// The numbers of a workspace's active-set method, which has no twin in JAX. It only proposes
// points, so these affect its speed and never a status. Sizes are in equilibrated units.
#pragma once

#include <cstddef>

namespace unrolled_qp {

// A kept equilibration serves until the largest entry of some row or column moves by this factor.
constexpr double kEquilibrationDrift = 4;

// The least pivot of a dense factor or an exchange. It makes a singular working set regular.
constexpr double kLeastPivot = 1e-9;
// A sparse factor may take any unknown first, so all its diagonals get this multiple of that.
constexpr double kSparseRegularisation = 10;
// Both fall by this factor whenever Newton steps fail to reach the tolerance, from the third on.
constexpr double kRegularisationDecay = 0.03;
constexpr int kPatientTests = 3;
// The dense factor is used while it has at most this many entries for each of the sparse one's.
constexpr double kDenseEntries = 2.5;
// With more variables and equalities than this, only supernodes make good use of the cache.
constexpr double kMostDenseUnknowns = 1500;

// The most exchanges between two factorisations. Each keeps a vector.
constexpr int kMostExchanges = 64, kLeastExchanges = 8;

// A limit may be crossed by this share of the tolerance, so that rounding causes no exchange.
constexpr double kCrossingShare = 1e-2;
// That share falls by this factor whenever the end of a path fails the termination test.
constexpr double kCrossingDecay = 1e-2;
// The crossing that is allowed stays above this, which is rounding.
constexpr double kLeastCrossing = 1e-14;
// The method gives up after so many such failures.
constexpr int kMostFailedTests = 7;
// A path starts at least this far inside its limits, by a share that differs for each. So no two
// are met at once, even at a degenerate point.
constexpr double kStartMargin = 1e-6, kGoldenRatio = 0.6180339887498949;
// Fewer crossed limits than this are changed one at a time, whatever the estimates of work say.
constexpr int kLeastSparseBlock = 6, kLeastDenseBlock = 20;
// Changing all at once goes on while their number falls to this share each time.
constexpr double kBlockProgress = 0.8;
// It also ends if a Newton step leaves this residual, since the working set is then singular.
constexpr double kSingularResidual = 1e-4;

// In a given start, a multiplier above this is active even if its limit has moved away.
constexpr double kActiveMultiplier = 1e-4;
// Without a multiplier, a constraint is active within this distance.
constexpr double kActiveDistance = 1e-9;

// Work is counted in indexed multiply-adds, and not in time, so that results repeat exactly.
// A SIMD loop does this many in the time of one, and a blocked factorisation this many.
constexpr double kVectorSpeed = 4, kBlockedSpeed = 12;
// The work of starting a loop over a row or column.
constexpr double kLoopWork = 6;
// The method has failed if it takes this many times the work of the last whole solve, and it gives
// up at the second multiple.
constexpr double kSlowerThanWhole = 1.5, kFarSlowerThanWhole = 3;
// Such a solve counts as at least this many steps of FlexQP.
constexpr double kLeastWholeSteps = 14;
// A step of the interior-point method counts as this many, and one of either after a hand-over so.
constexpr double kInteriorPointStep = 3, kMixedStep = 1.5;
// The work of a step's policy, update and test, for each variable and row.
constexpr double kStepWork = 25;
// What has failed several times in a row is tried again after at most this many solves.
constexpr int kLongestPause = 32;

// A learned start's network is asked once a solve takes this much work for each of its weights.
constexpr double kGuideShare = 0.5;
// Its guess is used while it makes at most this share of the last working set's errors.
constexpr double kGuideLead = 0.7;
// Those are means over about so many solves.
constexpr double kGuideMemory = 16;

// In a batch, the method gives up after the work of so many steps of FlexQP. It gets the second in
// a crossover, since the fallback would take about as much.
constexpr double kMostWork = 14, kCrossoverWork = 100;
// It also gives up after so many steps of its own.
constexpr int kMostBatchSteps = 50;
// Its work outside the tableau, for each variable and row, and for each entry of a matrix that
// varies.
constexpr double kBatchOverhead = 40, kLoadWork = 6;
// Without a learned start or shared matrices, a smaller dense factor is quicker in SIMD lanes.
constexpr int kLeastDenseEntries = 400;
// A batch of at least so many has a few pilots. The method leaves it alone if it solves none of
// them. Their typical active set is tried on a few others.
constexpr size_t kLeastForPilots = 64, kPilots = 8, kTrials = 4;
// A multiplier below this share of the largest is inactive in that set.
constexpr double kMultiplierNoise = 1e-9;
// It is no use if the pilots differ from it in more than a few, and this share of its constraints.
constexpr double kFewDifferences = 4, kDifferingShare = 0.6;
// A step in SIMD lanes takes this share of the time of the same work here, and the checks, scaling
// and test of the gradient around the steps count as so many.
constexpr double kLaneStep = 0.6, kStepsAround = 3;
// The work of one of its own steps beyond what the tableau counts.
constexpr double kFixedStepWork = 2000;
// A set is used if its trial leaves this share of that work, at most. The estimates are rough.
constexpr double kTrialLead = 0.6;
// Leaving a common basis counts as so many factorisations.
constexpr double kCommonWorth = 3;
// A sum of its columns is worth so many solves, since it needs no refinement.
constexpr double kSolvesForAccuracy = 1.5;
// With more columns than this, a small batch would not repay finding them.
constexpr int kMostSummedColumns = 48;
// The most memory for its columns.
constexpr int kKeptColumnBytes = 1 << 24;

// A KKT matrix whose inverse has at most this norm is regular. Regularisation gives a singular one
// a hundred times as much.
constexpr double kRegularGain = 1e6;
// One step of the power method is enough to show that, if its estimate is below this.
constexpr double kSmallGain = 1e3;

}  // namespace unrolled_qp
