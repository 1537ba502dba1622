"""What a model must gain in BIC beyond its penalty, and why."""

from ..model.families.family import FAMILIES
from .bic import Bic
from .candidates import Candidate

# All these are in BIC.
SLACK = 15.0  # How far a model can be behind, and still win after a change or two.
_FOR_CURVES = 15.0  # What a curve must gain on an SDE, which also says how paths go on.
_FOR_STRAYS = 15.0  # What heavy tails must gain on normal noise, which is far faster.
# What wandering must gain under a discrete family. On short paths it is hard to tell from counts
# that merely vary more, and if it is false, forecasts follow each last value's chance.
_FOR_WANDERING = 6.0
_FOR_EXTRA_ZEROS = 6.0  # What extra zeros must gain. A group with few counts can pass for them.
# What an SDE must gain if it only mimics noise. Its rate and σ then mean nothing apart.
_FOR_FORGETTING = 30.0
FOR_TIMING = 15.0  # What a shift must gain on shapes, which need no quadrature; and then a pace.
# What a σ or a noise that differs must gain for each subject, about a curve on long paths. Smooth
# residuals give it less than that by chance, and groups far more.
_FOR_EACH = 1.0
_FOR_A_RESPONSE = 6.0  # What a coefficient must gain by differing. Each adds an effect to the fit.
_PASSED_OVER = 1e9
_FOR_A_PAIR = 15.0  # What a second nonlinear effect must gain: it multiplies a subject's factors.


def handicap(model: Candidate, found: Bic | None = None) -> float:
    """As far as it is known before the model's score is `found`."""
    family = FAMILIES[model.family]
    wanders, forgets = (found.wanders, found.forgets) if found else (False, False)
    return (
        _FOR_CURVES * model.is_curve
        + _FOR_STRAYS * family.expects_strays
        + _FOR_EXTRA_ZEROS * family.inflates_zeros
        + _FOR_WANDERING * (wanders and not model.has_noise)
        + _FOR_A_RESPONSE * len(model.responses)
        + _FOR_FORGETTING * forgets
        + FOR_TIMING * len(model.timing)
        + (_PASSED_OVER if found and model.timing and found.is_crowded else 0.0)
        + (
            _FOR_EACH * len(found.log_densities)
            if found and found.reverts and model.nonlinear
            else 0.0
        )
        + _FOR_A_PAIR * (model.nonlinear > 1)
    )
