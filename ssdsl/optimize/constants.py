"""Every constant of the search, with its reason. Heights are in units of log-likelihood."""

# The local optimiser.

ARMIJO = 1e-4  # the share of the linear fall that a step must achieve (Nocedal and Wright, 3.1)
SHORTEST_BACKTRACK = 0.25  # a parabola through one bad trial is trusted only this far,
LONGEST_BACKTRACK = 0.5  # and a failed step is at least halved
DAMPING = 0.2  # Powell's: the least share of its curvature that a secant update leaves
NEAR = 0.1  # a gain for each parameter, below which the information hardly changes any more
LEAST_PIVOT = 1e-13  # of its diagonal entry: just above rounding, so that ridges are followed
LEAST_CURVATURE = 1e-9  # in units of scale, so that rounding moves no parameter that has no effect
ROUNDING = 1e-14  # of a log-likelihood; a smaller gain cannot be seen
CLOSE_ENOUGH = 1e-4  # a predicted gain that rounding may hide from a line search, and nobody needs
TO_OPEN_BOUND = 0.6  # of the way; the gradient vanishes there by symmetry, and would hold a step
TO_FAR_BOUND = 0.9  # of the way, if the last step was held too, or a closed bound is far away:
FAR = 0.5  # more squared standard errors than this, where the quadratic model is not trusted
FIRST_RADIUS = 0.5  # in units of scale, for steps that know nothing of the curvature yet
LEAST_SHARES, SHARES_A_PARAMETER = 8, 0.25  # that divide the observations, as a first curvature
MOST_EVALUATIONS = 4  # for each iteration allowed, which ends line searches that go nowhere

# Several starts.

SAME_HEIGHT = 0.01  # maxima closer than this are one maximum to a user
ROUGH = 2e-3  # the predicted gain at which a start that cannot win is left; under SAME_HEIGHT / 2
CAPTURED = 0.1  # squared standard errors from a known maximum, within which a step ends at it,
QUADRATIC = 0.5  # if the predicted gain is small enough for the quadratic model to hold
MOST_OPTIMA = 16  # that are kept; the lowest make way
BLOCK = 64  # starts that are laid out at a time, so that a huge number takes no memory
AIMED_BLOCK = 4  # or that are aimed at the residuals of one optimum
MOST_STARTS = 10**7  # more would run for days
SPARE_STARTS = 6  # times the usual number, where starts keep ending at different maxima,
CONTENDER = 10.0  # if those are within this of the best; a part that vanishes loses far more
WORK_FOR_STARTS = 2e8  # operations, about 0.1 s, that further starts may take unasked
UNNOTICED_WORK = 1e6  # about what Python adds to a fit; starts that take less are always tried
WELL_DETERMINED = 1.0  # standard errors from every bound; rivals arise where some part may vanish
EVALUATIONS_A_START = 10  # as a rule, since most are captured early
WORK_BETWEEN_PAUSES = 2e8  # operations before Python may show progress or take a Ctrl-C
FIRST_HISTORY = 512  # iterations that there is room for, until more are needed

# Start values.

INSET = 1e-3  # from a zero variance or a unit root, where the gradient in a transform may vanish
SHRUNK = 1e-4  # the share of its start at which a variance is as good as absent
INSIDE = 0.01  # of a coordinate's range, which starts keep from its ends
MOST_USUAL = 8  # starts for a model with several variances, as long as they agree
MOST_USUAL_ARMA = 12  # and for one with a single variance, whose starts are cheaper
SHARP_CYCLE = 0.995  # the damping of a start at a peak of the periodogram, which is about as wide
WIDE_CYCLE = 0.85  # that of the moving average which cancels it away from the peak
SMALL_WAVE = 0.1  # of the largest variance: the size of such a cycle beside other components
FEASIBLE_TRIES = 200  # directions in which to look for a valid model, if the first start is none,
WIDER_DISTANCES = (1, 2, 5, 20)  # at these multiples of the usual distance,
WIDER_VARIANCES = (1, 10, 1e3, 1e6)  # after the variances alone, which may be short of a covariance

# Transforms.

UNIT_ROOT_MARGIN = 1e-7  # that a partial autocorrelation keeps from ±1: nine digits of its variance
FIXED_WAVE = 1 - 1e-5  # the nearest that a process in a sum comes to one; past that, digits go
PERFECT_CORRELATION = 1 - 1e-12  # the root of 1 − r² must keep a derivative
LONGEST_PERIOD = 1e7  # longer than any data
ON_UNIT_CIRCLE = 1 - 1e-4  # a root that would take 10,000 periods to tell from one on it
WELL_INSIDE = 0.99  # a root from which a search seldom steps across the unit circle
SINGULAR = 1e-7  # the share of a variance that the others leave, where a matrix is on its edge

# Finishing.

EXACT = 1e-12  # the error for each observation that a reported likelihood may have
SHARP = 1e-5  # the error of an approximate likelihood up to which its maximum stands
RIVALS = 3.0  # maxima of an approximation this far below the best may be the best in truth
UNRELIABLE = 1.0  # with a larger error than this, an approximation may have missed a maximum
NEGLIGIBLE_GAIN = 1e-6  # ends the restarts from a measured Hessian
MOST_MEASURED = 150  # parameters, past which a search that converged is taken at its word
ROUND = 100  # secant updates between two such measurements, which they may drift away from
NEARLY_ON_BOUND = 1e-4  # of its scale: a parameter that only nears its bound is tried on it
VANISHING = 1e-6  # of its scale: a variance that may be on the way to an infinite likelihood,
VANISHED = 1e-14  # or that has got there, as far as rounding lets it
DIVERGING = 0.1  # the change when such variances shrink tenfold; one exact observation gives 1.15

# Differences and ranks.

DIFFERENCE = 1e-5  # of a parameter's scale: the cube root of the rounding, for central differences
SHORT_STEP = 1e-3  # in standard errors, once they are known: quadratic, and well above rounding
LONGEST_STEP = 1e-2  # of a parameter's scale, for one that the data say little about
SYMMETRIC = 1e-4  # a Hessian by differences whose triangles agree this well has digits enough,
STRETCHES = (1, 30, 900)  # and otherwise is measured again with steps this much longer
CLEAR = 10  # times its own change with the step, for a difference to count as more than rounding
DOUBTFUL = 1e3  # a variance inflation at which the last of the gradient may pass for curvature
FLAT = 1e-7  # an eigenvalue of a standardised Hessian that differences cannot tell from zero
INFLATED = 1e6  # a variance inflation past which rounding shows in differences by axis
NO_INFORMATION = 1e-13  # an eigenvalue of a standardised information matrix that is rounding
LEVEL = 1e-9  # a gradient in units of scale that is rounding, away from an optimum
INVOLVED = 1e-3  # a parameter's part in a flat direction that is more than rounding
