"""The paper's algorithms, transcribed with no thought for speed. Nothing here is from the package.

Each takes events whose label comes before the next event, and gives the sets that it emitted, as
`(index, set, threshold)`, and the last threshold.
"""

import math

from scipy.stats import norm


def online_sci(events, decide, alpha, initial, step, decay):
    """`decide(event, previous label, q)` gives a set and its error, or `None` if not selected."""
    q, settled, previous, emitted = initial, 0, None, []
    for index, event in enumerate(events):
        if (decision := decide(event, previous, q)) is not None:
            made, error = decision
            emitted.append((index, made, q))
            settled += 1
            q += step * settled**-decay * (max(error, q < 0) - alpha)
        previous = event["label"]
    return emitted, q


def regression(score, bound, side, selects):
    def decide(event, previous, q):
        if q >= bound:
            half = math.inf
        elif score == "absolute":
            half = max(q, 0)
        else:
            half = norm.ppf((1 + max(q, 0)) / 2 if side == "both" else max(q, 1e-9))
        centre, half = event["prediction"], half * event["scale"]
        lower = -math.inf if side == "upper" else centre - half
        upper = math.inf if side == "lower" else centre + half
        if not selects(event, previous, lower, upper):
            return None
        return (lower, upper), not lower <= event["label"] <= upper

    return decide


def by_prediction(limit):
    def decide(event, _, q):
        chance = norm.sf(limit, event["prediction"], event["scale"])
        return ((limit, math.inf), event["label"] <= limit) if chance > q else None

    return decide


def classification(event, _, q):
    chances = event["probabilities"]
    best = max(chances, key=chances.get)
    return ([best], event["label"] != best) if chances[best] > q else None


def testing(event, _, q):
    return (["1"], event["label"] == "0") if event["probability"] > q else None
