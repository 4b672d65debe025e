"""Sizes past which a request is refused before any memory is taken."""

MAX_STATES = 2_000
MAX_ENTRIES = 250_000  # of a full matrix that has a formula in each
MAX_EXPONENTIAL_SIZE = 60  # linked rows of a matrix exponential
MAX_OPERATION_SIZE = 150  # equations that are solved together, with their lags and leads
MAX_VARIABLES = 500  # of a model written as equations
MAX_LAG = 1_000  # or lead, in such a model
MAX_PERIODS = 50_000_000
MAX_HORIZON = 1_000_000
MAX_FILE_BYTES = 1 << 30
MAX_NESTING = 100
MAX_PRODUCTS = 300_000  # of monomials, in deriving a model's moments
MAX_FORMULA_TERMS = 20_000  # in the closed form of one autocovariance, or of a spectrum
NEARLY_INFINITE = 1e7  # degrees of freedom, past which differences of log-gammas are rounding
