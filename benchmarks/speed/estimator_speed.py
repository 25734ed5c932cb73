"""Times the estimators' first call and their one-row calls, in turns with the last release."""

from benchmarks.speed import _jobs, releases

if __name__ == "__main__":
    releases.compare("estimator_speed", __doc__, _jobs.ESTIMATORS)
