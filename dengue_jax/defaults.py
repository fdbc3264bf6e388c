"""The defaults that functions and commands share. Help shows them, so this imports nothing."""

DATA = "jakarta"
MODEL = "ignorance"
SEED = 0

# `fit`, and `calibrate` too but for the objective.
OBJECTIVE = "least-squares"
HARMONICS = 3
STARTS = 16

# `calibrate`
LIKELIHOOD = "negative-binomial"
DRIFT = True
SAMPLER = "nuts"
CHAINS = 4
WARMUP = 150
CHAIN_LENGTHS = (500, 1000, 2000)  # Tried in turn, unless `draws` is given.
BORROW = True  # Priors from the other places.

# `forecast` and `backtest`
HORIZON = 12
FORECAST_METHOD = "drift"
PATHS = 4000
PATHS_BY_PLACE = 1000
ORIGINS_EVERY = 4
SCORED_HORIZONS = (1, 4, 8, 12)
HUB_TARGET = "inc case"

# `sensitivity`
SPREAD = 0.2
SOBOL_SAMPLES = 1024
TARGET = 1.0
TARGET_OUTPUT = "r0"
