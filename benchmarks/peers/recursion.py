"""The job for the peers written in Python. `StreamsJob.java` is the same in Java.

A peer joins by event id, parks a label that comes first, and moves a threshold for each stream
with the capped step. Unlike the worker it validates nothing, expires nothing and keeps no metrics.
"""


class Recursion:
    """A stream's threshold is a plain list: q, settled, waiting, and the most that ever waited."""

    def __init__(self, job):
        self._alpha, self._at_least = job["alpha"], job["at_least"]
        self._initial, self._step, self._decay = job["initial"], job["step"], job["decay"]

    def new_threshold(self):
        return [self._initial, 0, 0, 1]

    def selects(self, covariate):
        return covariate["prediction"] >= self._at_least

    def decide(self, threshold, covariate):
        """The output for a selected event, and what to keep until its label comes."""
        q, prediction = threshold[0], covariate["prediction"]
        threshold[2] += 1
        threshold[3] = max(threshold[3], threshold[2])
        radius = max(q, 0.0)
        output = {
            "event_id": covariate["event_id"],
            "stream": covariate["stream"],
            "time": covariate["time"],
            "set": {"lower": prediction - radius, "upper": prediction + radius},
            "prediction": prediction,
            "threshold": q,
            "alpha": self._alpha,
            "epoch": 0,
        }
        return output, [prediction, q]

    def settle(self, threshold, pending, label):
        prediction, issued = pending
        # By the set's own ends: a label's distance can round to the other side of one.
        error = issued < 0 or not prediction - issued <= label <= prediction + issued
        threshold[1] += 1
        threshold[2] -= 1
        step = self._step * min(threshold[1] ** -self._decay, 1 / threshold[3])
        threshold[0] += step * (error - self._alpha)

    def process(self, record, state):
        """Take a covariate or a label, and return the output or None.

        `state` is the stream's store, with `get`, `set` and `delete`. Under an event's id it has
        the half that came first: a label, a selected event's [prediction, q], or [] for the rest.
        """
        event_id = record["event_id"]
        first = state.get(event_id)
        output = None
        if "label" in record:
            label, pending = record["label"], first
        else:
            label, pending = first, []
            if self.selects(record):
                threshold = state.get("threshold") or self.new_threshold()
                output, pending = self.decide(threshold, record)
                state.set("threshold", threshold)
        if first is None:
            state.set(event_id, pending if label is None else label)
            return output
        state.delete(event_id)
        if pending:
            threshold = state.get("threshold")
            self.settle(threshold, pending, label)
            state.set("threshold", threshold)
        return output
