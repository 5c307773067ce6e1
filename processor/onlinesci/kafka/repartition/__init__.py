"""`join.repartition`: both sources are copied, exactly once, to the partition of each event's id.

One worker of the group copies at a time, and the others stand by. Only a single reader of every
source partition can put the records in order of time, and without that order a backlog's labels
would expire before their covariates were copied.
"""

from onlinesci.kafka.repartition.runner import Repartitioner

__all__ = ["Repartitioner"]
