"""`onlinesci redrive`: dead letters go back to their inputs, once.

A record and its line in the ledger are written in one transaction. A run takes over the
transactional id before it reads the ledger, so of two runs at a time only the later can commit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from confluent_kafka import KafkaException

from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.kafka.clients import describe
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.redrive import letters
from onlinesci.kafka.redrive.letters import Letter
from onlinesci.kafka.redrive.trial import Obstacle, Trial
from onlinesci.kafka.topics import topics_of

__all__ = ["Choice", "Plan", "Redrive"]

_PER_TRANSACTION = 500
_TIMEOUT_S = 30.0
_SAFE = "Run it again: what was sent is not sent twice"


@dataclass(frozen=True)
class Choice:
    reasons: frozenset[str]  # empty for all
    from_ms: int | None  # of the dead letter
    to_ms: int | None
    again: bool  # also those that were sent back before, and refused anew
    most: int

    def takes(self, letter: Letter) -> bool:
        time_ms = letter.message.timestamp()[1]
        early = self.from_ms is not None and time_ms < self.from_ms
        late = self.to_ms is not None and time_ms >= self.to_ms
        return not (early or late) and (not self.reasons or letter.reason in self.reasons)


@dataclass
class Plan:
    ready: list[Letter] = field(default_factory=list)
    hopeless: list[tuple[Letter, Obstacle]] = field(default_factory=list)
    sent_before: int = 0
    foreign: int = 0  # records of the topic that are no dead letters
    expiring: int = 0


class Redrive:
    def __init__(self, setup: Setup, cluster: Cluster, dry_run: bool) -> None:
        self._setup, self._cluster = setup, cluster
        self._topics = topics_of(setup.config)
        self._ledger = letters.ledger_topic(cluster)
        self._producer: Any = None
        if not cluster.partitions([self._topics.dead_letters]):
            name = self._topics.dead_letters
            raise InputError(f"there are no dead letters: the topic {name!r} does not exist")
        if not dry_run:
            cluster.ensure({self._ledger: letters.LEDGER}, 1)
            cluster.fit_batches(list(self._topics.sources))
            self._producer = cluster.clients.producer(f"{setup.config.kafka.group_id}-redrive")
            try:
                self._producer.init_transactions(_TIMEOUT_S)
            except KafkaException as error:
                raise OnlineSCIError(f"cannot begin to send: {describe(error)}") from None

    def plan(self, choice: Choice) -> Plan:
        """It counts records. Under `join.repartition`, each share of a batch has its letter."""
        plan, chosen, met = Plan(), [], set()
        refused: dict[bytes, str] = {}
        sent = {record.key() for record in letters.scan(self._cluster, self._ledger)}
        for message in letters.scan(self._cluster, self._topics.dead_letters):
            if (letter := letters.read_letter(message)) is None:
                plan.foreign += 1
                continue
            if letter.refused and self._setup.config.join.repartition:
                pairs = zip_longest(letter.refused, refused.get(letter.identity, ""), fillvalue="0")
                refused[letter.identity] = "".join(map(max, pairs))
            if not choice.takes(letter) or (identity := letter.identity) in met:
                continue
            met.add(identity)
            if identity in sent:
                plan.sent_before += 1
            elif letter.returned and not choice.again:
                plan.hopeless.append((letter, ("sent back before and refused; see --again", "")))
            else:
                chosen.append(letter)
            if len(chosen) + len(plan.hopeless) > choice.most:
                raise InputError(
                    f"over {choice.most:,} dead letters are chosen, and nothing was sent: "
                    "choose fewer with --reason, --from and --to, or raise --max-records"
                )
        for letter in chosen if refused else ():
            letter.refused = refused.get(letter.identity, "")
        trial = Trial(self._setup, self._cluster)
        chosen.sort(key=lambda one: (one.source, one.partition, one.offset))
        for letter, obstacle in trial.judge(chosen):
            if obstacle is None:
                plan.ready.append(letter)
            else:
                plan.hopeless.append((letter, obstacle))
        plan.expiring = trial.expiring
        return plan

    def send(self, ready: list[Letter], committed: Callable[[int], None] = lambda _: None) -> None:
        for done in range(0, len(ready), _PER_TRANSACTION):
            some = ready[done : done + _PER_TRANSACTION]
            try:
                self._producer.begin_transaction()
                for letter in some:
                    self._send(letter)
                self._producer.commit_transaction(_TIMEOUT_S)
            except (KafkaException, SystemError) as error:
                cause = _cause(error)
                said = f"{cause} {self._abort()}".lower()
                if "fenced" in said or "epoch" in said:
                    cause = "another redrive has taken over"
                raise OnlineSCIError(f"stopped after {done:,} records: {cause}. {_SAFE}") from None
            except BaseException:
                self._abort()
                raise
            committed(done + len(some))

    def _send(self, letter: Letter) -> None:
        record = letter.source, letter.message.value(), letter.key(), letter.partition
        self._produce(*record, timestamp=letter.time_ms, headers=letter.sent_headers)
        self._produce(self._ledger, letter.reason, letter.identity)

    def _produce(self, *record: Any, **named: Any) -> None:
        try:
            self._producer.produce(*record, **named)
        except BufferError:
            self._producer.flush()  # ends within the transaction's timeout
            self._producer.produce(*record, **named)

    def _abort(self) -> str:
        """An open transaction would hold the inputs back until its timeout.

        Returns why it could not: after a fatal error, only this call names the cause.
        """
        try:
            self._producer.abort_transaction(_TIMEOUT_S)
        except (KafkaException, SystemError) as error:
            self._producer.purge()
            return _cause(error)
        return ""


def _cause(error: Exception) -> str:
    first = error.__cause__  # of a `SystemError`: a fatal error in a callback
    return describe(first if isinstance(first, KafkaException) else error)
