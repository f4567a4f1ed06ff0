"""The estimators on actg175.csv, with an effect planted in cd420."""

from benchmarks.common import data_file, table
from tests import real

RUNS, EFFECT = 4000, 30

if __name__ == "__main__":
    path, results = data_file("actg175.csv"), []
    for arms in ("control=1,treatment=1", "control=9,treatment=1"):
        trials, null = (
            real.planted_trials(path, arms, EFFECT, RUNS),
            real.planted_trials(path, arms, 0, 2000, replays=39),
        )
        biases = [f"{trials[name].mean() - EFFECT:+.2f} ± {trials[name].sem():.2f}" for name in ("ipw", "adjusted")]
        covered = ((trials.low <= EFFECT) & (trials.high >= EFFECT)).mean()
        variance = trials.plain.var() / real.planted_trials(path, arms, EFFECT, RUNS, policy="random").plain.var()
        results.append([arms, *biases, f"{covered:.1%}", variance, f"{(null.p_value <= 0.05).mean():.1%}"])
    header = [
        "arms",
        "bias, ipw",
        "bias, adjusted",
        "95% intervals cover",
        "plain variance / a coin's",
        "false positives at 5%",
    ]
    table(f"{RUNS} runs; 2000 for the test's level", header, results)
