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
# Since sums can cancel, they may also differ by this share of P's largest entry.
SYMMETRY_CANCELLATION = ByPrecision(1e-12, 1e-5)
# The convexity test adds this share of P's largest entry to the diagonal, to cover its rounding.
CONVEXITY_ROUNDING = ByPrecision(1e-13, 1e-6)
# With a unit diagonal, an eigenvalue may be negative by this share of P's norm, as in real data.
CONVEXITY_TOLERANCE = 1e-5

# --- Equilibration ---

# As in OSQP. The factors are powers of two, so they usually stop changing sooner.
RUIZ_PASSES = 10
# If the variables' units are further apart than this, Ruiz's result depends on them too much.
UNEVEN_SPREAD = 2.0**8
# Sinkhorn's method then takes over. It converges slowly, so it gets more passes.
SINKHORN_PASSES = 100
# It stops when no factor changes by more than this share, as they get rounded to powers of two.
SINKHORN_TOLERANCE = 0.01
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

# Adjacent columns that are updated together, in registers. It must be a power of two.
PANEL_WIDTH = 4
# The most columns in a supernode, so that the weights of an update stay in the cache.
SUPERNODE_WIDTH = 64
# Spare entries after a large factor, since the kernel reads whole SIMD vectors past a column's end.
FACTOR_PADDING = 16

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

# --- Termination ---

# A row may stay violated only if its multiplier has reached this share of its penalty weight.
SATURATED = 1 - 1e-3
# The gap must also be below this many eps_abs times its terms, as a tiny objective passes any gap.
RELATIVE_GAP_FACTOR = 10.0
# A gap below this passes that test, so that an objective of zero can.
LEAST_GAP = ByPrecision(1e-12, 1e-6)
# The rounding of a sum that cancels, in eps times its largest term, which eps_rel may excuse.
CANCELLATION_ROUNDING = 32.0
# A step makes progress if some residual falls to this share of its record. Less is a stall.
PROGRESS = 0.7

# --- Polishing ---

# The most Newton steps on the active set. Each may correct the guess that the last one used.
POLISHING_STEPS = 6
# Polishing has succeeded once it divides the error by this, which shows that the guess was right.
POLISHING_GAIN = 1000.0
# It has also succeeded at an error of this many eps, below which nothing can be gained.
POLISHING_ROUNDING = 100.0
# Its proximal weight starts safe for a singular system, and falls by this factor in each step.
POLISHING_DECAY = ByPrecision(0.05, 0.4)

# --- Certificates of infeasibility and unboundedness ---

# A sum vanishes if it is below this share of its largest term: the last digits of the data.
CERTIFICATE_ACCURACY = ByPrecision(1e-12, 4e-6)
# An infeasibility or a slope below this share of the tolerance is rounding, and is not reported.
NEGLIGIBLE_SHARE = 1e-3
# Multipliers this many times below that accuracy, relative to the largest, are noise.
FARKAS_NOISE_MARGIN = 10.0
# The most corrections of a Farkas certificate. Each may drop rows, and so call for another.
FARKAS_CORRECTIONS = 20
# The regularisation of a correction's least-squares problem, in eps, for dependent columns.
FARKAS_REGULARISATION = 100.0
# A multiplier that a correction shrinks below this share is dropped, before it can change sign.
FARKAS_LEAST_SHARE = 1e-3
# The level of noise in a ray is unknown. Levels are tried from eps upwards, this far apart.
RAY_NOISE_GROWTH = 30.0
# Entries above this share of the largest are never taken for noise.
RAY_LARGEST_NOISE = 0.01

# --- The fallback's auxiliary problems ---

# Scaling is the only way to change P. Multiplying it by the square of this makes it negligible.
VANISHING_ROOT = ByPrecision(2.0**-64, 2.0**-32)
# The search for a ray scales P to the square of this, so that curvature outweighs any slope.
RAY_CURVATURE_ROOT = ByPrecision(2.0**10, 2.0**4)
# Their tolerance is near the arithmetic's limit, whatever the caller's: a proof must be exact.
AUXILIARY_TOLERANCE = ByPrecision(1e-10, 2e-6)
# Rounding may excuse residuals up to this multiple of it, in sums with huge terms.
AUXILIARY_CANCELLATION = 1e4
# The search for a ray is looser by this factor, since its result is polished afterwards.
RAY_TOLERANCE_FACTOR = 10.0
# That polishing is stricter by this factor, so that it goes on until only rounding is left.
FLAT_RAY_TOLERANCE_FACTOR = 1e-4
# This error counts as the least violation, as rows in far-apart units can prevent more digits.
NEARLY_SOLVED = 1e-4
# The l1 problem's penalty weight grows by this factor until it is above the multipliers.
PENALTY_GROWTH = 30.0
# It grows at most so many times, beyond which the cost would be lost in the penalty's rounding.
PENALTY_RAISES = 7
# The last attempt at a solution gets this multiple of the method's patience, as nothing follows.
LAST_ATTEMPT_PATIENCE = 2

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
