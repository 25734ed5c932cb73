"""LinUCB and Vowpal Wabbit, played on candidates. Each returns the arm of every round."""

import numpy as np

CONTEXT_FEATURES = 5  # the first of each row; the others are the candidate's


def linucb(rows: np.ndarray, costs: np.ndarray, optimism: float) -> np.ndarray:
    """One ridge regression on the products of (1, context) and (1, candidate)."""
    context, own = (
        np.pad(part, ((0, 0), (0, 0), (1, 0)), constant_values=1)
        for part in np.split(rows, [CONTEXT_FEATURES], axis=2)
    )
    products = (context[..., None] * own[..., None, :]).reshape(*costs.shape, -1)
    covariance, coefficients = np.eye(products.shape[2]), np.zeros(products.shape[2])
    arms = []
    for terms, paid in zip(products, costs, strict=True):
        directions = terms @ covariance
        variances = np.sum(directions * terms, axis=1)
        arm = np.argmin(terms @ coefficients - optimism * np.sqrt(variances))
        gain = directions[arm] / (1 + variances[arm])
        coefficients += gain * (paid[arm] - terms[arm] @ coefficients)
        covariance -= np.outer(gain, directions[arm])
        arms.append(arm)
    return np.array(arms)


def as_text(rows: np.ndarray) -> list[list[str]]:
    """Each round as Vowpal Wabbit reads it: a shared line, then a line for each candidate."""

    def line(start: str, values: list[float]) -> str:
        return start + "".join(f" {index}:{value:.5g}" for index, value in enumerate(values))

    return [
        [line("shared |x", one[0][:CONTEXT_FEATURES])]
        + [line("|a", row[CONTEXT_FEATURES:]) for row in one]
        for one in rows.tolist()
    ]


def vowpal_wabbit(rounds: list[list[str]], costs: np.ndarray, flags: str) -> np.ndarray:
    """Through its Python interface, which parses each round to choose and again to learn."""
    import vowpalwabbit

    workspace = vowpalwabbit.Workspace(arg_list=["--quiet", "--cb_explore_adf", *flags.split()])
    draws, arms = np.random.default_rng(0).random(len(costs)), []
    for lines, paid, draw in zip(rounds, costs, draws, strict=True):
        chances = workspace.predict(lines)
        totals = np.cumsum(chances)
        arm = int(np.searchsorted(totals, draw * totals[-1]))
        labelled = f"0:{paid[arm]}:{chances[arm]} {lines[arm + 1]}"
        workspace.learn([*lines[: arm + 1], labelled, *lines[arm + 2 :]])
        arms.append(arm)
    workspace.finish()
    return np.array(arms)
