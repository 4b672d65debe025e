"""The search's constants that several modules use. Gains are in units of log-likelihood."""

NEAR = 0.1  # a gain for each parameter, below which the information hardly changes any more
ROUNDING = 1e-14  # of a log-likelihood; a smaller gain cannot be seen
CLOSE_ENOUGH = 1e-4  # a predicted gain that rounding may hide from a line search, and nobody needs
SAME_LOGLIKE = 0.01  # maxima closer than this are one maximum to a user
MOST_OPTIMA = 16  # local maxima that are kept; the lowest make way
AIMED_BLOCK = 4  # starts that are aimed at the residuals of one optimum
MOST_STARTS = 10**7  # more would run for days
INSET = 1e-3  # from a zero variance or a unit root, where the gradient in a transform may vanish
UNIT_ROOT_MARGIN = 1e-7  # that a partial autocorrelation keeps from ±1: nine digits of its variance
ON_UNIT_CIRCLE = 1 - 1e-4  # a root that would take 10,000 periods to tell from one on it
WELL_INSIDE = 0.99  # a root from which a search seldom steps across the unit circle
SINGULAR = 1e-7  # the share of a variance that the others leave, where a matrix is on its edge
EXACT = 1e-12  # the error for each observation that a reported likelihood may have
SHARP = 1e-5  # the error of an approximate likelihood up to which its maximum stands
CONTENDING = 3.0  # maxima of an approximation this far below the best may be the best in truth
DIFFERENCE = 1e-5  # of a parameter's scale: the cube root of the rounding, for central differences
SHORT_STEP = 1e-3  # in standard errors, once they are known: quadratic, and well above rounding
FLAT = 1e-7  # an eigenvalue of a standardised Hessian that differences cannot tell from zero
NO_INFORMATION = 1e-13  # an eigenvalue of a standardised information matrix that is rounding
LEVEL = 1e-9  # a gradient in units of scale that is rounding, away from an optimum
