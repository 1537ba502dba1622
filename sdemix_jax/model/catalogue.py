"""The names of SDEs and families, apart from their code so that `--help` need not load JAX."""

NAMES = (
    "brownian",
    "cir",
    "ckls",
    "compartments",
    "coupled",
    "curve",
    "geometric",
    "gompertz",
    "logistic",
    "mean_reverting",
    "ornstein_uhlenbeck",
    "oscillator",
)
SYSTEMS = COMPARTMENTS, COUPLED, OSCILLATOR = "compartments", "coupled", "oscillator"
CURVE = "curve"
ALIASES = {"ou": "ornstein_uhlenbeck", "gbm": "geometric"}  # On the command line.
FAMILY_NAMES = (
    "normal",
    "lognormal",
    "student",
    "poisson",
    "negative_binomial",
    "binary",
    "ordinal",
    "hurdle_lognormal",
    "zero_inflated_poisson",
    "zero_inflated_negative_binomial",
    "beta",
    "binomial",
)
