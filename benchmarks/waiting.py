"""How long a user waits, on all cores: from a cold process, and once compiled."""

import subprocess
import sys

import sdemix_jax as sm
from benchmarks import harness

FIT = """
import sdemix_jax as sm
from benchmarks.harness import reference_study
print(sm.fit_ttmcmc(reference_study(2)[0]).component_errors.max())
"""


def cold(*arguments):
    command = [sys.executable, *arguments]
    return harness.timed(lambda: subprocess.run(command, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    harness.start(needs_shared=True)
    first, error = cold("-c", FIT)
    stocks = cold("-m", "sdemix_jax", "fit", harness.SHARED / "data/nse15.csv", "--sde", "ckls")[0]
    stats = harness.reference_study(3)[0]
    mle = [harness.timed(lambda: sm.fit_mle(stats, 2))[0] for _ in range(2)]
    rows = {
        f"Default `fit_ttmcmc` of study 2 from a cold process (error {float(error):.4f})": first,
        "`sdemix fit nse15.csv --sde ckls`": stocks,
        "`fit_mle` of study 3 with two components, first call": mle[0],
        "The same, compiled": mle[1],
    }
    harness.write_table(
        f"waiting_jax_{harness.GENERATION}",
        [{f"JAX {harness.GENERATION}": name, "Seconds": f"{s:.2f}"} for name, s in rows.items()],
    )
