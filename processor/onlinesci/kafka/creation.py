"""What a new topic is asked to be, and what is given up where a cluster refuses it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

from confluent_kafka import KafkaError

from onlinesci.monitoring import logs

Settings = dict[str, str]

IN_SYNC = "min.insync.replicas"
REFUSED = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG, KafkaError.INVALID_REQUEST)
"""The answers that other settings might change."""

# Results depend on these. The others save disk or widen a margin.
_NEEDED = ("cleanup.policy", "message.timestamp.type")


@dataclass(frozen=True)
class Wanted:
    name: str
    partitions: int
    replicas: int  # -1 leaves it to the brokers
    own: Settings

    @property
    def settings(self) -> Settings:
        return self.own | ({IN_SYNC: "2"} if self.replicas >= 3 else {})

    def attempts(self) -> Iterator[Settings]:
        """All of the settings, and then ever fewer: a refusal need not say which one it means."""
        optional = [key for key in self.settings if key not in _NEEDED]
        for count in range(len(optional) + 1):
            for dropped in combinations(optional, count):
                yield {key: value for key, value in self.settings.items() if key not in dropped}

    def lacking(self, accepted: Settings) -> str:
        """What to say of the settings that were given up, if any were."""
        keys = ", ".join(key for key in self.settings if key not in accepted)
        return keys and f"the cluster refuses our {keys} for {self.name!r}, so its own applies"

    def failure(self, cause: str) -> str:
        return f"the topic {self.name!r} is missing and cannot be created: {cause}"

    def advice(self, code: int) -> str:
        """It names no value that the cluster has refused, or that managed ones are known to."""
        if code == KafkaError.INVALID_REPLICATION_FACTOR:
            return "Set kafka.replication_factor to no more than the number of brokers"
        text = f"Create it with {self.partitions} partitions"
        if code in REFUSED:
            return f"{text} as the cluster allows, and check it with `onlinesci doctor`"
        text += f", {self.replicas} replicas" * (self.replicas > 1)
        told = [(k, v) for k, v in self.settings.items() if not k.startswith("segment.")]
        return text + "".join(f", {key}={value}" for key, value in told)


def warn_of_few_replicas(found: dict[str, int], wanted: int) -> None:
    for name, replicas in found.items():
        if replicas < wanted:
            logs.warning(f"{few_replicas(name, replicas, wanted)}: {ADD_REPLICAS}")


ADD_REPLICAS = "add replicas with kafka-reassign-partitions.sh"


def few_replicas(name: str, replicas: int, wanted: int) -> str:
    return (
        f"the topic {name!r} has {replicas} replica{'s' * (replicas > 1)} and should have "
        f"{wanted}, as the inputs or kafka.replication_factor do: a lost broker can stop all output"
    )
