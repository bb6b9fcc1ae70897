"""Usage: python -m benchmarks.speed [section ...]"""

import os
import platform
import sys

from benchmarks.designs import print_table
from benchmarks.speed import bounds, marginals, policies, scale, solvers, start, waiting

SECTIONS = {
    "lp": bounds.against_the_lp,
    "threads": bounds.two_threads,
    "regressions": marginals.against_r_and_highs,
    "heart": marginals.against_statsmodels,
    "kernel": marginals.kernel_specification,
    "trees": policies.against_other_trees,
    "rbf": policies.large_kernel_rule,
    "bootstrap": policies.bootstrap_cost,
    "binned": policies.binned_tree,
    "sensitivity": policies.sensitivity_cost,
    "logit": solvers.logits,
    "hinge": solvers.hinges,
    "start": start.importing_and_compiling,
    "first": waiting.first_call,
    "auto": waiting.auto_on_acic,
    "dualbounds": waiting.quantreg_on_acic,
    "prediction": waiting.prediction_under_auto,
    "si": waiting.assuming_si,
    "second": waiting.second_figures,
    "scale": scale.growth,
    "million": waiting.million_with_summary,
}

if __name__ == "__main__":
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n"
    )
    results = []
    for name in sys.argv[1:] or SECTIONS:
        for result in SECTIONS[name]():
            print(*result.cells(), sep=" | ", file=sys.stderr, flush=True)
            results.append(result)
    print_table(["Work", "Measured", "Result", "Target"], [r.cells() for r in results])
    sys.exit(0 if all(result.is_met for result in results) else "A target was missed.")
