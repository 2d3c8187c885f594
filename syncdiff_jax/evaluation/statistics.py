"""The difference between two methods, with an interval that covers both the seeds and the test shapes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit


def difference_interval(
    errors: Float[np.ndarray, "seeds pairs"],
    baseline: Float[np.ndarray, "other_seeds pairs"],
    pairs: Sequence[tuple[str, str]],
    seeded: tuple[bool, bool] = (True, True),
) -> tuple[float, float] | None:
    """The 95% interval of the mean of `errors` less that of `baseline`, or None if it cannot be estimated.

    Its variance is the sum of each method's over seeds and of the difference's over shapes, with the degrees
    of freedom of Welch and Satterthwaite. Pairs that share a shape are not independent, so the last part is a
    jackknife that leaves out one shape at a time. A method that is not `seeded` has no spread over seeds, and
    one that ran once is taken to have the other's.
    """
    means = [each.mean(axis=1) for each, varies in zip((errors, baseline), seeded, strict=True) if varies]
    repeated = [each for each in means if len(each) > 1]
    if len(repeated) == len(means):
        parts = [(each.var(ddof=1) / len(each), len(each) - 1) for each in means]
    elif repeated:
        parts = [(repeated[0].var(ddof=1) * (1 + 1 / len(repeated[0])), len(repeated[0]) - 1)]
    else:
        return None
    differences, shapes = errors.mean(axis=0) - baseline.mean(axis=0), np.array(pairs)
    others = [(shapes != shape).all(axis=1) for shape in np.unique(shapes)]
    without = [differences[kept].mean() for kept in others if kept.any()]
    if len(without) < 2:
        return None
    parts.append(((len(without) - 1) * np.var(without), len(without) - 1))
    variance, reach = sum(part for part, _ in parts), 0.0
    if variance:
        freedom = 1 / sum((part / variance) ** 2 / count for part, count in parts)
        reach = stdtrit(freedom, 0.975) * variance**0.5
    return float(differences.mean() - reach), float(differences.mean() + reach)
