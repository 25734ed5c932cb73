"""The time and memory of a gradient through 10,000 rounds of `Ridge` at N = 100."""

import functools
import resource
import sys

import jax

import jboost
from benchmarks._harness import report, synthetic
from jboost import learners

ROUNDS, NUM_LEARNERS = 10_000, 100


def mean_loss(booster, contexts, targets):
    state = booster.init(jax.random.key(0), contexts[0])
    return jboost.run(booster, state, contexts, targets)[1].losses.mean()


def process_peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def main() -> None:
    options = report.arguments(__doc__, data=False).parse_args()
    jax.config.update("jax_enable_compilation_cache", False)  # the compiler's memory counts too
    booster = synthetic.booster(learners.Ridge(), NUM_LEARNERS)
    arguments = booster, *jax.device_put(synthetic.synthetic(ROUNDS))
    functions = {
        "The run": mean_loss,
        "Gradient in all settings": jax.grad(mean_loss),
        "Gradient in all settings, contexts and targets": jax.grad(mean_loss, (0, 1, 2)),
    }
    programs = {name: jax.jit(one).lower(*arguments).compile() for name, one in functions.items()}
    seconds = report.turn_about(
        {name: functools.partial(program, *arguments) for name, program in programs.items()}, 5
    )
    rows = [
        (
            name,
            f"{seconds[name]:.3f}",
            f"{seconds[name] / seconds['The run']:.1f}",
            f"{synthetic.peak_bytes(program) / 2**20:.1f}",
        )
        for name, program in programs.items()
    ]
    report.publish(
        options.out,
        "gradient",
        report.table(("", "Seconds", "Times the run", "Program's memory, MiB"), rows),
        f"The whole process, with Python and the compiler, peaked at "
        f"{process_peak_bytes() / 2**20:,.0f} MiB. {report.machine()}",
    )


if __name__ == "__main__":
    main()
