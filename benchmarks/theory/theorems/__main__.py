"""Measures the paper's theorems on synthetic problems."""

from benchmarks._harness import report
from benchmarks.theory.theorems import ablation, bandit, batch, online, stumps

EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module.main
    for module in (online, stumps, ablation, bandit, batch)
}


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    options = parser.parse_args()
    for name in options.only:
        EXPERIMENTS[name](options.out)


if __name__ == "__main__":
    main()
