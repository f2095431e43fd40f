"""The numbers that both the JAX code and the C++ kernel use, each below its reason.

`RUIZ_PASSES` here is `kRuizPasses` in the kernel. An int becomes an int, and a float a number in
the solve's precision. Unless a comment says otherwise, sizes are in equilibrated units, and eps is
the precision's rounding unit.
"""

import math
from typing import Any, NamedTuple

import numpy as np


class ByPrecision(NamedTuple):
    float64: float
    float32: float

    def of(self, dtype: Any) -> float:
        return self.float64 if dtype == np.float64 else self.float32


# --- Checking the data ---

# Stands for an infinite bound, so that no product with a zero multiplier or cotangent is NaN.
FAR = 1e30
# A caller's bound of this size is infinite: files and other solvers write 1e20 or 1e30 for that.
INFINITE_BOUND = 1e19
# P[i, j] and P[j, i] may differ by this share of their size, which is the rounding of real data.
SYMMETRY_TOLERANCE = ByPrecision(1e-6, 1e-4)
# And by this share of sqrt(P[i, i] P[j, j]), as does a product in float32, even once widened.
SYMMETRY_OF_PRODUCTS = 1e-5
# Since sums can cancel, they may also differ by this share of P's largest entry.
SYMMETRY_CANCELLATION = ByPrecision(1e-12, 1e-5)
# With a unit diagonal, an eigenvalue may be this far below zero, as in data stored with few digits.
CONVEXITY_TOLERANCE = ByPrecision(2e-5, 1e-4)
# Each row adds this share of its absolute sum: the most that float32 takes, stored or factored.
CONVEXITY_ROUNDING = ByPrecision(2.0**-24, 2.0**-22)
# A diagonal entry that has cancelled may be too low by this share of P's largest entry.
CONVEXITY_NOISE = ByPrecision(1e-13, 1e-6)
# One that is not positive may be too low by this share, as in CVXPY, between finite bounds.
CONVEXITY_NOISE_IN_BOX = ByPrecision(2e-10, 1e-6)
# But there it may move the cost only by about the default tolerance, or that share of its range.
CONVEXITY_HARM = ByPrecision(1e-6, 1e-4)
# A lower bound may exceed its upper one by this share of their size, or of one: four roundings.
BOUND_ROUNDING = ByPrecision(2.0**-50, 2.0**-21)

# --- Equilibration ---

# As in OSQP. The factors are powers of two, so they usually stop changing sooner.
RUIZ_PASSES = 10
# If the variables' units are further apart than this, Ruiz's result depends on them too much.
UNEVEN_SPREAD = 2.0**8
# So it does if the columns' largest entries are further apart than this: one then hides the rest.
UNEVEN_COLUMNS = 2.0**10
# Sinkhorn's method then takes over. It converges slowly, so it gets more passes.
SINKHORN_PASSES = 100
# It stops when no factor changes by more than this share, as they get rounded to powers of two.
SINKHORN_TOLERANCE = 0.01
# If the entries of q or the bounds are further apart than this, a linear part may be in odd units.
UNEVEN_DATA = 2.0**16
# The most passes in which such parts are found. Each follows one more link between their variables.
LONGEST_PART = 256
# A third of the exponent's range, so that a product of three factors cannot underflow.
SMALLEST_SCALE = ByPrecision(2.0**-341, 2.0**-43)
# Likewise, so that it cannot overflow.
LARGEST_SCALE = ByPrecision(2.0**341, 2.0**42)
# An x whose size is between one and this keeps its unit. A larger one is shrunk to this size.
LARGE_X = 2.0**6
# A smaller x gets this multiple of its size as its unit, since units are then rounded down.
UNIT_HEADROOM = 2.0
# That unit is at least this share of the farthest bound, so a bound of rounding noise stays tiny.
LEAST_UNIT_SHARE = ByPrecision(2.0**-20, 2.0**-6)
# It is also at least this, for a problem in which every bound is such noise.
LEAST_UNIT = ByPrecision(2.0**-30, 2.0**-24)

# --- The KKT system ---

# The least diagonal in an ordinary factor, about sqrt(eps): it is stable without pivoting.
STATIC_REGULARISATION = ByPrecision(1e-8, 1e-4)
# The error of eliminating a row, in eps. Data-dependent regularisation keeps curvature above it.
ELIMINATION_ROUNDING = 4.0
# A variable's own regularisation is this many such errors of its curvature, so it outlasts them.
CURVATURE_MARGIN = 4.0
# The most data-dependent regularisation of a row, beyond which refinement could not remove it.
LARGEST_ROW_REGULARISATION = ByPrecision(1e-4, 1e-2)
# A pivot below this, counted in its expected sign, is replaced, since nothing exchanges rows.
TINY_PIVOT = ByPrecision(1e-25, 1e-12)
# The least magnitude of the replacement, which keeps the rest of the factor finite.
REPAIRED_PIVOT = ByPrecision(1e-7, 1e-3)
# The most solves in iterative refinement. The method's next step corrects what is left.
REFINEMENT_STEPS = 4
# Refinement stops at this relative residual, which is well below the default tolerances.
REFINEMENT_TOLERANCE = ByPrecision(1e-10, 1e-5)
# It also stops when a step leaves more than this share of the error, as it has then stalled.
REFINEMENT_PROGRESS = 0.5

# --- The layout of a factor ---

# A factor with more entries is held in supernodes, for one problem at a time.
LARGE_FACTOR = 300_000
# The rows are eliminated first if that takes less than this share of minimum degree's work.
ROWS_FIRST_WORK = 0.8
# The most columns in a supernode, so that the weights of an update stay in the cache.
SUPERNODE_WIDTH = 64
# Spare entries after a large factor, since the kernel reads whole SIMD vectors past a column's end.
FACTOR_PADDING = 16
# Stands before the index tables of an export. Raise it whenever their layout changes.
TABLES_VERSION = 1

# --- Singular systems, which derivatives meet ---

# The most rounds of each iteration. They converge only linearly, so they get many.
LEAST_NORM_ROUNDS = 40
# The relative error at which they stop.
LEAST_NORM_TOLERANCE = ByPrecision(1e-9, 1e-5)
# The relative error that is accepted if rounding stops them sooner.
LEAST_NORM_ACCEPTED = ByPrecision(1e-7, 1e-3)
# Regularisation alone explains this many first corrections in a solution. More is a null vector.
NULL_VECTOR_MARGIN = 2.0
# The regularisation of a singular system, whose square must be well above rounding.
SINGULAR_REGULARISATION = ByPrecision(2e-6, 4e-3)
# Projecting out the null space gains about this factor in a round, so it may stop that much early.
PROJECTION_GAIN = 30.0
# A system is regular if refinement shrinks a random vector towards zero within this many rounds.
PROBE_ROUNDS = 8
# It must shrink to this share, which is far below a random vector's part in any null space.
PROBE_TOLERANCE = ByPrecision(1e-5, 1e-3)
# Equalities are dependent, and not just nearly so, if they cancel to this many roundings.
DEPENDENT_ROUNDING = 64.0

# --- Termination ---

# A row may stay violated only if its multiplier has reached this share of its penalty weight.
SATURATED = 1 - 1e-3
# The gap must also be below this many eps_abs times its terms, as a tiny objective passes any gap.
RELATIVE_GAP_FACTOR = 10.0
# A gap below this passes that test, so that an objective of zero can.
LEAST_GAP = ByPrecision(1e-12, 1e-6)
# The rounding of a sum that cancels, in eps times its largest term, which eps_rel may excuse.
CANCELLATION_ROUNDING = 32.0
# A dual residual must be below a share of its own slope: this times the square of eps_abs.
SLOPE_SHARE_FACTOR = 1e5
# That share is at least this, which is enough to show a ray that is far shallower than q.
LEAST_SLOPE_SHARE = 1e-7
# Entries of q below this many eps times the largest are rounding, and need not be resolved.
SLOPE_NOISE = 4.0
# Nor need those below this share of their variable's curvature, which soon outweighs them.
SLOPE_BESIDE_CURVATURE = 0.1
# A dual residual times the distance to the farthest bound may be this many eps_abs.
DISTANCE_FACTOR = 100.0
# Neither rule asks for a dual residual below this, which is near eps.
LEAST_DUAL_TOLERANCE = ByPrecision(1e-15, 1e-6)
# In a point with no entry above this, rounding is too small to hide a slope.
MODERATE_POINT = 2.0**10
# The leading part of a number has this many levels, so that sums of its products are exact.
LEADING_LEVELS = ByPrecision(2.0**16, 2.0**6)
# A step makes progress if some residual falls to this share of its record. Less is a stall.
PROGRESS = 0.7
# Multipliers are diverging if the dual objective exceeds the cost's terms by this factor.
DIVERGENCE = 1e4
# Such a step uses up this much patience, whatever the residuals do.
DIVERGING_STEP = 4
# An error below this many eps_abs is close. In float32, polishing there would pass shallow rays.
CLOSE_ERROR = ByPrecision(3.0, 0.0)
# It is lower in proportion with more variables and rows than this, as a mean hides a few bad ones.
CLOSE_SIZE = 128.0
# After so many close steps the primary solver is slow, but its active set is usually right.
CLOSE_STEPS = 4
# A close step does not count if some residual falls to this share of its record.
QUICK_PROGRESS = 0.25

# --- Polishing ---

# The most Newton steps on the active set. Each may correct the guess that the last one used.
POLISHING_STEPS = 6
# Polishing has succeeded once it divides the error by this, which shows that the guess was right.
POLISHING_GAIN = 1000.0
# It has also succeeded at an error of this many eps, below which nothing can be gained.
POLISHING_ROUNDING = 100.0
# Its first proximal weight, whose square is well above rounding, so that any system can bear it.
POLISHING_WEIGHT = ByPrecision(1e-7, 3e-3)
# That weight falls by this factor in each step, until an ill-conditioned system can be solved too.
POLISHING_DECAY = ByPrecision(0.03, 0.1)

# The most such steps on a warm start's active set, before the primary solver takes over.
WARM_STEPS = 8
# They end once one multiplies the error by this. A good correction often raises it at first.
WARM_SETBACK = 10.0
# Their proximal weight has fallen so many times, or one step would seldom reach the tolerance.
WARM_WEIGHT_DECAYS = 2

# The units in each hidden layer of a learned start's network. Saved solvers depend on this number.
START_WIDTH = 64
# And on this: its inputs stay within so many standard deviations of their means.
START_INPUT_LIMIT = 4.0

# --- Certificates of infeasibility and unboundedness ---

# A sum vanishes if it is below this share of its largest term: the last digits of the data.
CERTIFICATE_ACCURACY = ByPrecision(1e-12, 4e-6)
# An infeasibility or a slope below this share of the tolerance is rounding, and is not reported.
NEGLIGIBLE_SHARE = 1e-3
# Entries this many times below that accuracy, relative to the largest, are noise.
CERTIFICATE_NOISE_MARGIN = 10.0
# The most corrections of a certificate. Each may change its rows, and so call for another.
CERTIFICATE_CORRECTIONS = 20
# The regularisation of a Farkas certificate's correction, in eps, for dependent columns.
FARKAS_REGULARISATION = 100.0
# A multiplier that a correction shrinks below this share is dropped, before it can change sign.
FARKAS_LEAST_SHARE = 1e-3
# An entry of a unit ray is noise if its cost is this many times that of all the ray's entries.
RAY_DEAR_COST = ByPrecision(1e6, 1e3)
# A soft row that a unit ray leaves by less than this is taken to run along it.
RAY_SOFT_DRIFT = ByPrecision(1e-4, 1e-2)

# --- The fallback's auxiliary problems ---

# Scaling is the only way to change P. Multiplying it by the square of this makes it negligible.
VANISHING_ROOT = ByPrecision(2.0**-64, 2.0**-32)
# The search for a ray scales P to the square of this, so that curvature outweighs any slope.
RAY_CURVATURE_ROOT = ByPrecision(2.0**10, 2.0**4)
# Their tolerance is near the arithmetic's limit, whatever the caller's: a proof must be exact.
AUXILIARY_TOLERANCE = ByPrecision(1e-10, 2e-6)
# Rounding may excuse residuals up to this multiple of it, in sums with huge terms.
AUXILIARY_CANCELLATION = 1e4
# The search for a ray is looser by this factor, since its result is corrected afterwards.
RAY_TOLERANCE_FACTOR = 10.0
# This error counts as the least violation, as rows in far-apart units can prevent more digits.
NEARLY_SOLVED = 1e-4
# A multiplier of the least violation counts as zero, or as its weight, within this share of that.
FACE_ACCURACY = ByPrecision(1e-9, 1e-4)
# The l1 problem's penalty weight grows by this factor until it is above the multipliers.
PENALTY_GROWTH = 30.0
# It grows at most so many times, beyond which the cost would be lost in the penalty's rounding.
PENALTY_RAISES = 7
# The last attempts at a solution get this multiple of the method's patience, as nothing follows.
LAST_ATTEMPT_PATIENCE = 3

# --- FlexQP ---

# sigma and rho stay between this and its inverse, which bounds the KKT system's condition.
PENALTY_LIMIT = 1e6
# They also stay clear of the static regularisation, which would otherwise change the step.
LEAST_PENALTY = ByPrecision(*(max(1 / PENALTY_LIMIT, least) for least in STATIC_REGULARISATION))
# The first rho of a soft row is large, since most soft rows end up satisfied.
FIRST_RHO = 100.0
# The active-set rule first moves a penalty by this factor in each step.
RULE_FIRST_CHANGE = 20.0
# By this step the factor has fallen to its square root. ADMM converges as the changes die away.
RULE_HALF_LIFE = 100.0
# The rule keeps penalties between this and its inverse, so that it can undo a wrong guess quickly.
RULE_PENALTY_LIMIT = 1e4

# --- The `fast` policy. Stored weights were trained with these, so new ones need a new policy ---

# The network's inputs: five that describe a row, then three that describe the whole problem.
FAST_FEATURES = 8
# log(sigma) saturates here.
FAST_LOG_LIMIT = math.log(PENALTY_LIMIT)
# The rule that the network corrects keeps this share of the last log(sigma).
FAST_MEMORY = 0.7
# It then adds this if the constraint is active, and subtracts it if not.
FAST_RULE_STEP = 3.0
# The network's output is multiplied by this, so that an output of order one can overrule the rule.
FAST_GAIN = 6.0
# A row's sizes are measured against this share of the residuals' norms, below which they are noise.
FAST_NOISE = 0.01
# The logarithms of those ratios are divided by this, which makes them of order one.
FAST_ROW_SCALE = 4.0
# Likewise for log(sigma) and the logarithms of the norms.
FAST_LOG_SCALE = 8.0
# The norms are mostly below one, so adding this centres their features.
FAST_NORM_OFFSET = 0.5
# Added to a size before its logarithm is taken, so that zero has one.
FAST_LEAST_SIZE = 1e-10
# The largest such logarithm, about log(1e10), so that an infinite slack has one.
FAST_LARGEST_LOG = 23.0
# Among this many inequalities a few are likely to cycle, so those that were released are damped.
DAMPING_INEQUALITIES = 2000
# A damped log(sigma) changes by at most this in a step: a factor of about 100.
DAMPED_CHANGE = 4.5
# Its magnitude stays below this: sigma is between about 1e-4 and 1e4.
DAMPED_LIMIT = 9.2

# --- The interior-point method ---

# A step goes at most this share of the way to the boundary, so that it stays in the interior.
STEP_FRACTION = 0.99
# The least-squares start weighs an equality by this, so that it nearly holds from the first step.
START_EQUALITY_WEIGHT = 1e4
# The first slacks are shifted by this multiple of the worst violation, as in Mehrotra's start.
START_SHIFT = 1.5
# A predictor that is blocked before this length says little about the second-order term.
BLOCKED_PREDICTOR = 0.1
# In the factor, a free variable gets this share of the curvature that a distant bound would give.
FREE_VARIABLE_CURVATURE = 0.01
# The proximal weight keeps the system regular but slows the steps. It starts here.
FIRST_PROXIMAL_WEIGHT = ByPrecision(1e-9, 1e-5)
# It stays above this, which is near eps.
LEAST_PROXIMAL_WEIGHT = ByPrecision(1e-15, 1e-7)
# It stays below this, above which the steps would crawl.
LARGEST_PROXIMAL_WEIGHT = ByPrecision(1e-6, 1e-3)
# A linear solve with a smaller relative error than this can bear a lower weight.
PROXIMAL_FALLS_BELOW = ByPrecision(1e-6, 1e-3)
# The weight is then divided by this.
PROXIMAL_DECAY = 10.0
# A linear solve with a larger relative error than this needs a higher weight.
PROXIMAL_RISES_ABOVE = ByPrecision(1e-3, 3e-2)
# The weight is then multiplied by this, which is more than the decay so that it settles.
PROXIMAL_GROWTH = 30.0
# It is lower for a variable or multiplier above this size, or with a slope below its inverse.
ORDINARY_SIZE = 1e3
# A variable's weight still stays above this, so that its pivot is not taken for a tiny one.
LEAST_VARIABLE_WEIGHT = ByPrecision(*(10 * tiny for tiny in TINY_PIVOT))
# In the factor, a variable's curvature is at least this many roundings of its multipliers' terms.
CURVATURE_OF_MULTIPLIERS = ByPrecision(1e3, 1.0)
# Once the embedding's tau is below this, the iterate is accurate enough to make a certificate from.
DIVERGED_TAU = ByPrecision(1e-8, 1e-4)

# --- The active set of a derivative ---

# A constraint with neither slack nor multiplier above this is weakly active: a kink.
WEAKLY_ACTIVE = ByPrecision(1e-7, 1e-5)
# That margin widens by this many eps times the size of the point, for its rounding.
MARGIN_ROUNDING = 4.0
# It also widens by this share of the Newton step, for the error that the step leaves.
MARGIN_STEP_SHARE = 0.01
# A Newton step no longer than this, relative to the point, leaves a negligible error.
SHORT_NEWTON_STEP = ByPrecision(1e-4, 1e-2)
# The most corrections of the active set. If it still changes, the first guess is used.
ACTIVE_SET_CORRECTIONS = 6

# --- Sequential quadratic programming. The scale of the cost is its largest slope or curvature. ---

# A subproblem is solved to this share of the tolerances, so that its error does not show.
SUBPROBLEM_TOLERANCE = 0.1
# The hard rows' first penalty weight, relative to the cost's scale and the start's multipliers.
FIRST_HARD_WEIGHT = 10.0
# A real-time iteration has no second subproblem in which to raise that.
REAL_TIME_WEIGHT = 1e3
# It rises tenfold at a time, until the cost is lost in rounding.
MOST_HARD_WEIGHT = 1e16
# A run in stages counts as stuck once it has raised the weight so many times.
RAISES_WHEN_STUCK = 3
# A multiplier of this share of the weight counts as held back by it.
NEAR_WEIGHT = 0.99
# Added to a subproblem's Hessian, relative to the cost's scale, so that its step is finite.
FIRST_DAMPING = 1e-6
# An infeasible start gets up to this much, since long first steps would leave the model's range.
FAR_DAMPING = 1e-2
# It gets all of that at this violation, relative to the size of the rows' terms.
FAR_VIOLATION = 3e-3
# The damping falls after each full step, but never so far that it could not rise again soon.
LEAST_DAMPING = 1e-20
# Above this multiple of the penalty weight, no step can make progress.
MOST_DAMPING = 1e10
# The share of the predicted decrease that a step must achieve: the usual one of Armijo's rule.
ARMIJO = 1e-4
# The line search halves a step at most thirty times.
LEAST_LENGTH = 2.0**-30
# The convexified Hessian's first share in the Newton step.
FIRST_BLEND = 1e-2
# At this share the step converges as fast as with the exact Hessian.
LEAST_BLEND = 1e-8
# The share rises by this factor after a poor Newton step, and falls by it after a good one.
BLEND_FACTOR = 5.0
# Each attempt at a Newton step costs a factorisation.
NEWTON_ATTEMPTS = 4
# Second-order corrections of that step, which keep it on curved constraints.
NEWTON_CORRECTIONS = 2
# Active constraints enter its factor as quadratic penalties, this many times the Hessian.
AUGMENTATION = ByPrecision(1e6, 3e2)
# A row's tolerance shrinks with its norm, but a vanishing row must still be able to pass.
LEAST_ROW_NORM = 1e-6
# The cost is negligible below this share of the violated rows' terms.
NEGLIGIBLE_COST = ByPrecision(1e-6, 1e-3)
# A stationary point of the violation is moved by this share of its size, in case it is a saddle.
PERTURBATION = 0.01
# Lets a singular KKT system be factored for the derivative.
KKT_SHIFT = ByPrecision(1e-9, 1e-5)
# So many refinements remove that shift and the penalties' error.
KKT_REFINEMENTS = 12
# The system counts as regular if they recover a vector to this accuracy.
KKT_ACCURACY = ByPrecision(1e-6, 1e-2)
# A nonlinear constraint with neither slack nor multiplier above this is weakly active.
WEAKLY_ACTIVE_ROW = ByPrecision(1e-5, 1e-3)
