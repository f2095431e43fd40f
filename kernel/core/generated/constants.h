// Generated from unrolled_qp/definitions/constants.py by `make headers`. Do not edit.
#pragma once

namespace unrolled_qp {

// As in OSQP. The factors are powers of two, so they usually stop changing sooner.
constexpr int kRuizPasses = 10;
// Sinkhorn's method then takes over. It converges slowly, so it gets more passes.
constexpr int kSinkhornPasses = 100;
// The most passes in which such parts are found. Each follows one more link between their variables.
constexpr int kLongestPart = 256;
// The most solves in iterative refinement. The method's next step corrects what is left.
constexpr int kRefinementSteps = 4;
// A factor with more entries is held in supernodes, for one problem at a time.
constexpr int kLargeFactor = 300000;
// The most columns in a supernode, so that the weights of an update stay in the cache.
constexpr int kSupernodeWidth = 64;
// Spare entries after a large factor, since the kernel reads whole SIMD vectors past a column's end.
constexpr int kFactorPadding = 16;
// Stands before the index tables of an export. Raise it whenever their layout changes.
constexpr int kTablesVersion = 1;
// The most rounds of each iteration. They converge only linearly, so they get many.
constexpr int kLeastNormRounds = 40;
// A system is regular if refinement shrinks a random vector towards zero within this many rounds.
constexpr int kProbeRounds = 8;
// Such a step uses up this much patience, whatever the residuals do.
constexpr int kDivergingStep = 4;
// After so many close steps the primary solver is slow, but its active set is usually right.
constexpr int kCloseSteps = 4;
// The most Newton steps on the active set. Each may correct the guess that the last one used.
constexpr int kPolishingSteps = 6;
// The most such steps on a warm start's active set, before the primary solver takes over.
constexpr int kWarmSteps = 8;
// Their proximal weight has fallen so many times, or one step would seldom reach the tolerance.
constexpr int kWarmWeightDecays = 2;
// The units in each hidden layer of a learned start's network. Saved solvers depend on this number.
constexpr int kStartWidth = 64;
// The most corrections of a certificate. Each may change its rows, and so call for another.
constexpr int kCertificateCorrections = 20;
// It grows at most so many times, beyond which the cost would be lost in the penalty's rounding.
constexpr int kPenaltyRaises = 7;
// The last attempts at a solution get this multiple of the method's patience, as nothing follows.
constexpr int kLastAttemptPatience = 3;
// The network's inputs: five that describe a row, then three that describe the whole problem.
constexpr int kFastFeatures = 8;
// Among this many inequalities a few are likely to cycle, so those that were released are damped.
constexpr int kDampingInequalities = 2000;
// The most corrections of the active set. If it still changes, the first guess is used.
constexpr int kActiveSetCorrections = 6;
// A run in stages counts as stuck once it has raised the weight so many times.
constexpr int kRaisesWhenStuck = 3;
// Each attempt at a Newton step costs a factorisation.
constexpr int kNewtonAttempts = 4;
// Second-order corrections of that step, which keep it on curved constraints.
constexpr int kNewtonCorrections = 2;
// So many refinements remove that shift and the penalties' error.
constexpr int kKktRefinements = 12;

namespace float64 {

// Stands for an infinite bound, so that no product with a zero multiplier or cotangent is NaN.
constexpr double kFar = 1e+30;
// A caller's bound of this size is infinite: files and other solvers write 1e20 or 1e30 for that.
constexpr double kInfiniteBound = 1e+19;
// P[i, j] and P[j, i] may differ by this share of their size, which is the rounding of real data.
constexpr double kSymmetryTolerance = 1e-06;
// And by this share of sqrt(P[i, i] P[j, j]), as does a product in float32, even once widened.
constexpr double kSymmetryOfProducts = 1e-05;
// Since sums can cancel, they may also differ by this share of P's largest entry.
constexpr double kSymmetryCancellation = 1e-12;
// With a unit diagonal, an eigenvalue may be this far below zero, as in data stored with few digits.
constexpr double kConvexityTolerance = 2e-05;
// Each row adds this share of its absolute sum: the most that float32 takes, stored or factored.
constexpr double kConvexityRounding = 5.960464477539063e-08;
// A diagonal entry that has cancelled may be too low by this share of P's largest entry.
constexpr double kConvexityNoise = 1e-13;
// One that is not positive may be too low by this share, as in CVXPY, between finite bounds.
constexpr double kConvexityNoiseInBox = 2e-10;
// But there it may move the cost only by about the default tolerance, or that share of its range.
constexpr double kConvexityHarm = 1e-06;
// A lower bound may exceed its upper one by this share of their size, or of one: four roundings.
constexpr double kBoundRounding = 8.881784197001252e-16;
// If the variables' units are further apart than this, Ruiz's result depends on them too much.
constexpr double kUnevenSpread = 256.0;
// So it does if the columns' largest entries are further apart than this: one then hides the rest.
constexpr double kUnevenColumns = 1024.0;
// It stops when no factor changes by more than this share, as they get rounded to powers of two.
constexpr double kSinkhornTolerance = 0.01;
// If the entries of q or the bounds are further apart than this, a linear part may be in odd units.
constexpr double kUnevenData = 65536.0;
// A third of the exponent's range, so that a product of three factors cannot underflow.
constexpr double kSmallestScale = 2.2323972485981933e-103;
// Likewise, so that it cannot overflow.
constexpr double kLargestScale = 4.4794894843556084e+102;
// An x whose size is between one and this keeps its unit. A larger one is shrunk to this size.
constexpr double kLargeX = 64.0;
// A smaller x gets this multiple of its size as its unit, since units are then rounded down.
constexpr double kUnitHeadroom = 2.0;
// That unit is at least this share of the farthest bound, so a bound of rounding noise stays tiny.
constexpr double kLeastUnitShare = 9.5367431640625e-07;
// It is also at least this, for a problem in which every bound is such noise.
constexpr double kLeastUnit = 9.313225746154785e-10;
// The least diagonal in an ordinary factor, about sqrt(eps): it is stable without pivoting.
constexpr double kStaticRegularisation = 1e-08;
// The error of eliminating a row, in eps. Data-dependent regularisation keeps curvature above it.
constexpr double kEliminationRounding = 4.0;
// A variable's own regularisation is this many such errors of its curvature, so it outlasts them.
constexpr double kCurvatureMargin = 4.0;
// The most data-dependent regularisation of a row, beyond which refinement could not remove it.
constexpr double kLargestRowRegularisation = 0.0001;
// A pivot below this, counted in its expected sign, is replaced, since nothing exchanges rows.
constexpr double kTinyPivot = 1e-25;
// The least magnitude of the replacement, which keeps the rest of the factor finite.
constexpr double kRepairedPivot = 1e-07;
// Refinement stops at this relative residual, which is well below the default tolerances.
constexpr double kRefinementTolerance = 1e-10;
// It also stops when a step leaves more than this share of the error, as it has then stalled.
constexpr double kRefinementProgress = 0.5;
// The rows are eliminated first if that takes less than this share of minimum degree's work.
constexpr double kRowsFirstWork = 0.8;
// The relative error at which they stop.
constexpr double kLeastNormTolerance = 1e-09;
// The relative error that is accepted if rounding stops them sooner.
constexpr double kLeastNormAccepted = 1e-07;
// Regularisation alone explains this many first corrections in a solution. More is a null vector.
constexpr double kNullVectorMargin = 2.0;
// The regularisation of a singular system, whose square must be well above rounding.
constexpr double kSingularRegularisation = 2e-06;
// Projecting out the null space gains about this factor in a round, so it may stop that much early.
constexpr double kProjectionGain = 30.0;
// It must shrink to this share, which is far below a random vector's part in any null space.
constexpr double kProbeTolerance = 1e-05;
// Equalities are dependent, and not just nearly so, if they cancel to this many roundings.
constexpr double kDependentRounding = 64.0;
// A row may stay violated only if its multiplier has reached this share of its penalty weight.
constexpr double kSaturated = 0.999;
// The gap must also be below this many eps_abs times its terms, as a tiny objective passes any gap.
constexpr double kRelativeGapFactor = 10.0;
// A gap below this passes that test, so that an objective of zero can.
constexpr double kLeastGap = 1e-12;
// The rounding of a sum that cancels, in eps times its largest term, which eps_rel may excuse.
constexpr double kCancellationRounding = 32.0;
// A dual residual must be below a share of its own slope: this times the square of eps_abs.
constexpr double kSlopeShareFactor = 100000.0;
// That share is at least this, which is enough to show a ray that is far shallower than q.
constexpr double kLeastSlopeShare = 1e-07;
// Entries of q below this many eps times the largest are rounding, and need not be resolved.
constexpr double kSlopeNoise = 4.0;
// Nor need those below this share of their variable's curvature, which soon outweighs them.
constexpr double kSlopeBesideCurvature = 0.1;
// A dual residual times the distance to the farthest bound may be this many eps_abs.
constexpr double kDistanceFactor = 100.0;
// Neither rule asks for a dual residual below this, which is near eps.
constexpr double kLeastDualTolerance = 1e-15;
// In a point with no entry above this, rounding is too small to hide a slope.
constexpr double kModeratePoint = 1024.0;
// The leading part of a number has this many levels, so that sums of its products are exact.
constexpr double kLeadingLevels = 65536.0;
// A step makes progress if some residual falls to this share of its record. Less is a stall.
constexpr double kProgress = 0.7;
// Multipliers are diverging if the dual objective exceeds the cost's terms by this factor.
constexpr double kDivergence = 10000.0;
// An error below this many eps_abs is close. In float32, polishing there would pass shallow rays.
constexpr double kCloseError = 3.0;
// It is lower in proportion with more variables and rows than this, as a mean hides a few bad ones.
constexpr double kCloseSize = 128.0;
// A close step does not count if some residual falls to this share of its record.
constexpr double kQuickProgress = 0.25;
// Polishing has succeeded once it divides the error by this, which shows that the guess was right.
constexpr double kPolishingGain = 1000.0;
// It has also succeeded at an error of this many eps, below which nothing can be gained.
constexpr double kPolishingRounding = 100.0;
// Its first proximal weight, whose square is well above rounding, so that any system can bear it.
constexpr double kPolishingWeight = 1e-07;
// That weight falls by this factor in each step, until an ill-conditioned system can be solved too.
constexpr double kPolishingDecay = 0.03;
// They end once one multiplies the error by this. A good correction often raises it at first.
constexpr double kWarmSetback = 10.0;
// And on this: its inputs stay within so many standard deviations of their means.
constexpr double kStartInputLimit = 4.0;
// A sum vanishes if it is below this share of its largest term: the last digits of the data.
constexpr double kCertificateAccuracy = 1e-12;
// An infeasibility or a slope below this share of the tolerance is rounding, and is not reported.
constexpr double kNegligibleShare = 0.001;
// Entries this many times below that accuracy, relative to the largest, are noise.
constexpr double kCertificateNoiseMargin = 10.0;
// The regularisation of a Farkas certificate's correction, in eps, for dependent columns.
constexpr double kFarkasRegularisation = 100.0;
// A multiplier that a correction shrinks below this share is dropped, before it can change sign.
constexpr double kFarkasLeastShare = 0.001;
// An entry of a unit ray is noise if its cost is this many times that of all the ray's entries.
constexpr double kRayDearCost = 1000000.0;
// A soft row that a unit ray leaves by less than this is taken to run along it.
constexpr double kRaySoftDrift = 0.0001;
// Scaling is the only way to change P. Multiplying it by the square of this makes it negligible.
constexpr double kVanishingRoot = 5.421010862427522e-20;
// The search for a ray scales P to the square of this, so that curvature outweighs any slope.
constexpr double kRayCurvatureRoot = 1024.0;
// Their tolerance is near the arithmetic's limit, whatever the caller's: a proof must be exact.
constexpr double kAuxiliaryTolerance = 1e-10;
// Rounding may excuse residuals up to this multiple of it, in sums with huge terms.
constexpr double kAuxiliaryCancellation = 10000.0;
// The search for a ray is looser by this factor, since its result is corrected afterwards.
constexpr double kRayToleranceFactor = 10.0;
// This error counts as the least violation, as rows in far-apart units can prevent more digits.
constexpr double kNearlySolved = 0.0001;
// A multiplier of the least violation counts as zero, or as its weight, within this share of that.
constexpr double kFaceAccuracy = 1e-09;
// The l1 problem's penalty weight grows by this factor until it is above the multipliers.
constexpr double kPenaltyGrowth = 30.0;
// sigma and rho stay between this and its inverse, which bounds the KKT system's condition.
constexpr double kPenaltyLimit = 1000000.0;
// They also stay clear of the static regularisation, which would otherwise change the step.
constexpr double kLeastPenalty = 1e-06;
// The first rho of a soft row is large, since most soft rows end up satisfied.
constexpr double kFirstRho = 100.0;
// The active-set rule first moves a penalty by this factor in each step.
constexpr double kRuleFirstChange = 20.0;
// By this step the factor has fallen to its square root. ADMM converges as the changes die away.
constexpr double kRuleHalfLife = 100.0;
// The rule keeps penalties between this and its inverse, so that it can undo a wrong guess quickly.
constexpr double kRulePenaltyLimit = 10000.0;
// log(sigma) saturates here.
constexpr double kFastLogLimit = 13.815510557964274;
// The rule that the network corrects keeps this share of the last log(sigma).
constexpr double kFastMemory = 0.7;
// It then adds this if the constraint is active, and subtracts it if not.
constexpr double kFastRuleStep = 3.0;
// The network's output is multiplied by this, so that an output of order one can overrule the rule.
constexpr double kFastGain = 6.0;
// A row's sizes are measured against this share of the residuals' norms, below which they are noise.
constexpr double kFastNoise = 0.01;
// The logarithms of those ratios are divided by this, which makes them of order one.
constexpr double kFastRowScale = 4.0;
// Likewise for log(sigma) and the logarithms of the norms.
constexpr double kFastLogScale = 8.0;
// The norms are mostly below one, so adding this centres their features.
constexpr double kFastNormOffset = 0.5;
// Added to a size before its logarithm is taken, so that zero has one.
constexpr double kFastLeastSize = 1e-10;
// The largest such logarithm, about log(1e10), so that an infinite slack has one.
constexpr double kFastLargestLog = 23.0;
// A damped log(sigma) changes by at most this in a step: a factor of about 100.
constexpr double kDampedChange = 4.5;
// Its magnitude stays below this: sigma is between about 1e-4 and 1e4.
constexpr double kDampedLimit = 9.2;
// A step goes at most this share of the way to the boundary, so that it stays in the interior.
constexpr double kStepFraction = 0.99;
// The least-squares start weighs an equality by this, so that it nearly holds from the first step.
constexpr double kStartEqualityWeight = 10000.0;
// The first slacks are shifted by this multiple of the worst violation, as in Mehrotra's start.
constexpr double kStartShift = 1.5;
// A predictor that is blocked before this length says little about the second-order term.
constexpr double kBlockedPredictor = 0.1;
// In the factor, a free variable gets this share of the curvature that a distant bound would give.
constexpr double kFreeVariableCurvature = 0.01;
// The proximal weight keeps the system regular but slows the steps. It starts here.
constexpr double kFirstProximalWeight = 1e-09;
// It stays above this, which is near eps.
constexpr double kLeastProximalWeight = 1e-15;
// It stays below this, above which the steps would crawl.
constexpr double kLargestProximalWeight = 1e-06;
// A linear solve with a smaller relative error than this can bear a lower weight.
constexpr double kProximalFallsBelow = 1e-06;
// The weight is then divided by this.
constexpr double kProximalDecay = 10.0;
// A linear solve with a larger relative error than this needs a higher weight.
constexpr double kProximalRisesAbove = 0.001;
// The weight is then multiplied by this, which is more than the decay so that it settles.
constexpr double kProximalGrowth = 30.0;
// It is lower for a variable or multiplier above this size, or with a slope below its inverse.
constexpr double kOrdinarySize = 1000.0;
// A variable's weight still stays above this, so that its pivot is not taken for a tiny one.
constexpr double kLeastVariableWeight = 1.0000000000000001e-24;
// In the factor, a variable's curvature is at least this many roundings of its multipliers' terms.
constexpr double kCurvatureOfMultipliers = 1000.0;
// Once the embedding's tau is below this, the iterate is accurate enough to make a certificate from.
constexpr double kDivergedTau = 1e-08;
// A constraint with neither slack nor multiplier above this is weakly active: a kink.
constexpr double kWeaklyActive = 1e-07;
// That margin widens by this many eps times the size of the point, for its rounding.
constexpr double kMarginRounding = 4.0;
// It also widens by this share of the Newton step, for the error that the step leaves.
constexpr double kMarginStepShare = 0.01;
// A Newton step no longer than this, relative to the point, leaves a negligible error.
constexpr double kShortNewtonStep = 0.0001;
// A subproblem is solved to this share of the tolerances, so that its error does not show.
constexpr double kSubproblemTolerance = 0.1;
// The hard rows' first penalty weight, relative to the cost's scale and the start's multipliers.
constexpr double kFirstHardWeight = 10.0;
// A real-time iteration has no second subproblem in which to raise that.
constexpr double kRealTimeWeight = 1000.0;
// It rises tenfold at a time, until the cost is lost in rounding.
constexpr double kMostHardWeight = 1e+16;
// A multiplier of this share of the weight counts as held back by it.
constexpr double kNearWeight = 0.99;
// Added to a subproblem's Hessian, relative to the cost's scale, so that its step is finite.
constexpr double kFirstDamping = 1e-06;
// An infeasible start gets up to this much, since long first steps would leave the model's range.
constexpr double kFarDamping = 0.01;
// It gets all of that at this violation, relative to the size of the rows' terms.
constexpr double kFarViolation = 0.003;
// The damping falls after each full step, but never so far that it could not rise again soon.
constexpr double kLeastDamping = 1e-20;
// Above this multiple of the penalty weight, no step can make progress.
constexpr double kMostDamping = 10000000000.0;
// The share of the predicted decrease that a step must achieve: the usual one of Armijo's rule.
constexpr double kArmijo = 0.0001;
// The line search halves a step at most thirty times.
constexpr double kLeastLength = 9.313225746154785e-10;
// The convexified Hessian's first share in the Newton step.
constexpr double kFirstBlend = 0.01;
// At this share the step converges as fast as with the exact Hessian.
constexpr double kLeastBlend = 1e-08;
// The share rises by this factor after a poor Newton step, and falls by it after a good one.
constexpr double kBlendFactor = 5.0;
// Active constraints enter its factor as quadratic penalties, this many times the Hessian.
constexpr double kAugmentation = 1000000.0;
// A row's tolerance shrinks with its norm, but a vanishing row must still be able to pass.
constexpr double kLeastRowNorm = 1e-06;
// The cost is negligible below this share of the violated rows' terms.
constexpr double kNegligibleCost = 1e-06;
// A stationary point of the violation is moved by this share of its size, in case it is a saddle.
constexpr double kPerturbation = 0.01;
// Lets a singular KKT system be factored for the derivative.
constexpr double kKktShift = 1e-09;
// The system counts as regular if they recover a vector to this accuracy.
constexpr double kKktAccuracy = 1e-06;
// A nonlinear constraint with neither slack nor multiplier above this is weakly active.
constexpr double kWeaklyActiveRow = 1e-05;

}  // namespace float64

namespace float32 {

constexpr float kFar = 1e+30;
constexpr float kInfiniteBound = 1e+19;
constexpr float kSymmetryTolerance = 0.0001;
constexpr float kSymmetryOfProducts = 1e-05;
constexpr float kSymmetryCancellation = 1e-05;
constexpr float kConvexityTolerance = 0.0001;
constexpr float kConvexityRounding = 2.384185791015625e-07;
constexpr float kConvexityNoise = 1e-06;
constexpr float kConvexityNoiseInBox = 1e-06;
constexpr float kConvexityHarm = 0.0001;
constexpr float kBoundRounding = 4.76837158203125e-07;
constexpr float kUnevenSpread = 256.0;
constexpr float kUnevenColumns = 1024.0;
constexpr float kSinkhornTolerance = 0.01;
constexpr float kUnevenData = 65536.0;
constexpr float kSmallestScale = 1.1368683772161603e-13;
constexpr float kLargestScale = 4398046511104.0;
constexpr float kLargeX = 64.0;
constexpr float kUnitHeadroom = 2.0;
constexpr float kLeastUnitShare = 0.015625;
constexpr float kLeastUnit = 5.960464477539063e-08;
constexpr float kStaticRegularisation = 0.0001;
constexpr float kEliminationRounding = 4.0;
constexpr float kCurvatureMargin = 4.0;
constexpr float kLargestRowRegularisation = 0.01;
constexpr float kTinyPivot = 1e-12;
constexpr float kRepairedPivot = 0.001;
constexpr float kRefinementTolerance = 1e-05;
constexpr float kRefinementProgress = 0.5;
constexpr float kRowsFirstWork = 0.8;
constexpr float kLeastNormTolerance = 1e-05;
constexpr float kLeastNormAccepted = 0.001;
constexpr float kNullVectorMargin = 2.0;
constexpr float kSingularRegularisation = 0.004;
constexpr float kProjectionGain = 30.0;
constexpr float kProbeTolerance = 0.001;
constexpr float kDependentRounding = 64.0;
constexpr float kSaturated = 0.999;
constexpr float kRelativeGapFactor = 10.0;
constexpr float kLeastGap = 1e-06;
constexpr float kCancellationRounding = 32.0;
constexpr float kSlopeShareFactor = 100000.0;
constexpr float kLeastSlopeShare = 1e-07;
constexpr float kSlopeNoise = 4.0;
constexpr float kSlopeBesideCurvature = 0.1;
constexpr float kDistanceFactor = 100.0;
constexpr float kLeastDualTolerance = 1e-06;
constexpr float kModeratePoint = 1024.0;
constexpr float kLeadingLevels = 64.0;
constexpr float kProgress = 0.7;
constexpr float kDivergence = 10000.0;
constexpr float kCloseError = 0.0;
constexpr float kCloseSize = 128.0;
constexpr float kQuickProgress = 0.25;
constexpr float kPolishingGain = 1000.0;
constexpr float kPolishingRounding = 100.0;
constexpr float kPolishingWeight = 0.003;
constexpr float kPolishingDecay = 0.1;
constexpr float kWarmSetback = 10.0;
constexpr float kStartInputLimit = 4.0;
constexpr float kCertificateAccuracy = 4e-06;
constexpr float kNegligibleShare = 0.001;
constexpr float kCertificateNoiseMargin = 10.0;
constexpr float kFarkasRegularisation = 100.0;
constexpr float kFarkasLeastShare = 0.001;
constexpr float kRayDearCost = 1000.0;
constexpr float kRaySoftDrift = 0.01;
constexpr float kVanishingRoot = 2.3283064365386963e-10;
constexpr float kRayCurvatureRoot = 16.0;
constexpr float kAuxiliaryTolerance = 2e-06;
constexpr float kAuxiliaryCancellation = 10000.0;
constexpr float kRayToleranceFactor = 10.0;
constexpr float kNearlySolved = 0.0001;
constexpr float kFaceAccuracy = 0.0001;
constexpr float kPenaltyGrowth = 30.0;
constexpr float kPenaltyLimit = 1000000.0;
constexpr float kLeastPenalty = 0.0001;
constexpr float kFirstRho = 100.0;
constexpr float kRuleFirstChange = 20.0;
constexpr float kRuleHalfLife = 100.0;
constexpr float kRulePenaltyLimit = 10000.0;
constexpr float kFastLogLimit = 13.815510557964274;
constexpr float kFastMemory = 0.7;
constexpr float kFastRuleStep = 3.0;
constexpr float kFastGain = 6.0;
constexpr float kFastNoise = 0.01;
constexpr float kFastRowScale = 4.0;
constexpr float kFastLogScale = 8.0;
constexpr float kFastNormOffset = 0.5;
constexpr float kFastLeastSize = 1e-10;
constexpr float kFastLargestLog = 23.0;
constexpr float kDampedChange = 4.5;
constexpr float kDampedLimit = 9.2;
constexpr float kStepFraction = 0.99;
constexpr float kStartEqualityWeight = 10000.0;
constexpr float kStartShift = 1.5;
constexpr float kBlockedPredictor = 0.1;
constexpr float kFreeVariableCurvature = 0.01;
constexpr float kFirstProximalWeight = 1e-05;
constexpr float kLeastProximalWeight = 1e-07;
constexpr float kLargestProximalWeight = 0.001;
constexpr float kProximalFallsBelow = 0.001;
constexpr float kProximalDecay = 10.0;
constexpr float kProximalRisesAbove = 0.03;
constexpr float kProximalGrowth = 30.0;
constexpr float kOrdinarySize = 1000.0;
constexpr float kLeastVariableWeight = 1e-11;
constexpr float kCurvatureOfMultipliers = 1.0;
constexpr float kDivergedTau = 0.0001;
constexpr float kWeaklyActive = 1e-05;
constexpr float kMarginRounding = 4.0;
constexpr float kMarginStepShare = 0.01;
constexpr float kShortNewtonStep = 0.01;
constexpr float kSubproblemTolerance = 0.1;
constexpr float kFirstHardWeight = 10.0;
constexpr float kRealTimeWeight = 1000.0;
constexpr float kMostHardWeight = 1e+16;
constexpr float kNearWeight = 0.99;
constexpr float kFirstDamping = 1e-06;
constexpr float kFarDamping = 0.01;
constexpr float kFarViolation = 0.003;
constexpr float kLeastDamping = 1e-20;
constexpr float kMostDamping = 10000000000.0;
constexpr float kArmijo = 0.0001;
constexpr float kLeastLength = 9.313225746154785e-10;
constexpr float kFirstBlend = 0.01;
constexpr float kLeastBlend = 1e-08;
constexpr float kBlendFactor = 5.0;
constexpr float kAugmentation = 300.0;
constexpr float kLeastRowNorm = 1e-06;
constexpr float kNegligibleCost = 0.001;
constexpr float kPerturbation = 0.01;
constexpr float kKktShift = 1e-05;
constexpr float kKktAccuracy = 0.01;
constexpr float kWeaklyActiveRow = 0.001;

}  // namespace float32

}  // namespace unrolled_qp
