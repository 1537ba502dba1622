"""The names of SDEs and families, apart from their code so that `--help` need not load JAX."""

NAMES = (
    "brownian",
    "cir",
    "ckls",
    "curve",
    "geometric",
    "gompertz",
    "logistic",
    "mean_reverting",
    "ornstein_uhlenbeck",
)
ALIASES = {"ou": "ornstein_uhlenbeck", "gbm": "geometric"}  # On the command line.
FAMILY_NAMES = ("normal", "student", "poisson", "negative_binomial", "binary", "ordinal")
