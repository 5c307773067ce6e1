"""Whether the sampled labels would meet their covariates."""

from collections import defaultdict
from collections.abc import Iterator

from confluent_kafka import consistent, murmur2

from onlinesci.config import Config
from onlinesci.kafka.doctor import connect, ids
from onlinesci.kafka.doctor.findings import Finding, duration, listed
from onlinesci.kafka.doctor.sample import Sample, Seen
from onlinesci.kafka.partition import now_ms
from onlinesci.times import NO_TIME

Pairs = list[tuple[Seen, Seen]]
"""Each a covariate and its label."""

_REPARTITION = "set join.repartition = true"
_MURMUR2, _CRC32 = "murmur2 (Java's default)", "CRC32 (librdkafka's default)"


def check_join(config: Config, covariates: Sample, labels: Sample) -> Iterator[Finding]:
    by_key = {seen.joins: seen for seen in reversed(covariates.usable)}
    pairs = [(by_key[label.id], label) for label in labels.usable if label.id in by_key]
    yield from ids.check_repeats(config, covariates, labels)
    if by_key and labels.usable:
        reaches = _reaches_back(config, covariates, labels)
        yield ids.check_matches(config, covariates, labels, len(pairs), reaches)
    yield from ids.check_one_sided(config, labels)
    if config.fields.join_on is not None:  # each of a label's events can be astray, or too early
        by_id = {label.id: label for label in reversed(labels.usable)}
        pairs = [(seen, by_id[seen.joins]) for seen in covariates.usable if seen.joins in by_id]
    if not config.join.repartition and (alike := pairs or _pairs_by_key(covariates, labels)):
        yield _check_partitions(alike, covariates, labels)
    yield from _check_times(config, pairs, covariates, labels)
    if not config.join.repartition:
        yield from _check_streams(covariates)


def _reaches_back(config: Config, covariates: Sample, labels: Sample) -> bool:
    """Whether the sample has every covariate that the sampled labels could join."""
    first, first_label = (min(seen.clock_ms for seen in s.usable) for s in (covariates, labels))
    return covariates.whole or NO_TIME < first <= first_label - config.join.label_timeout_ms


def _pairs_by_key(covariates: Sample, labels: Sample) -> Pairs:
    """Equal keys show how each side is partitioned, even if no event is in both samples."""
    by_key = {seen.key: seen for seen in covariates.usable if seen.key}
    return [(by_key[label.key], label) for label in labels.usable if label.key in by_key]


def _check_partitions(pairs: Pairs, covariates: Sample, labels: Sample) -> Finding:
    apart = [(x, y) for x, y in pairs if x.partition != y.partition]
    if not apart:
        return Finding("ok", "labels go to the same partitions as their covariates")
    text = f"{len(apart):,} of {len(pairs):,} labels are not in their covariate's partition"
    x, y = apart[0]
    if not (x.key and y.key):
        cause = f"the {'labels' if x.key else 'covariates'} have no key"
        remedy = "have both producers use the same key"
    elif wrapped := connect.explain_keys(x.key, y.key):
        cause, remedy = wrapped
    elif x.key != y.key:
        keys = [listed([key.decode(errors="backslashreplace")]) for key in (x.key, y.key)]
        cause = f"event {listed([x.id])} has the key {keys[0]}, and its label the key {keys[1]}"
        remedy = "have both producers use the same key"
    elif covariates.partitions != labels.partitions:
        cause, remedy = "the partition counts differ", "give both topics the same count"
    else:
        first, second = _partitioner(covariates), _partitioner(labels)
        cause = f"the keys agree, but covariates are placed by {first} and labels by {second}"
        remedy = "have both producers use the same partitioner"
        if {first, second} == {_MURMUR2, _CRC32}:
            side = "covariates" if first == _CRC32 else "labels"
            remedy = f"set partitioner=murmur2_random in the producer of the {side}"
    return Finding(
        "problem", f"{text}, and would never join: {cause}", f"{_REPARTITION}, or {remedy}"
    )


def _partitioner(sample: Sample) -> str:
    placed = {(seen.key, seen.partition) for seen in sample.usable if seen.key}
    for name, place in ((_MURMUR2, murmur2), (_CRC32, consistent)):
        if all(place(key, sample.partitions) == partition for key, partition in placed):
            return name
    return "another rule (a custom partitioner, or an earlier partition count)"


def _check_times(config: Config, pairs: Pairs, *samples: Sample) -> Iterator[Finding]:
    timeout_ms = config.join.label_timeout_ms
    timed = [y.clock_ms - x.clock_ms for x, y in pairs if NO_TIME not in (x.clock_ms, y.clock_ms)]
    if far := [abs(delay_ms) for delay_ms in timed if abs(delay_ms) > timeout_ms]:
        backfilled = ', or join.clock = "field" if the topics were backfilled'
        yield Finding(
            "problem" if 2 * len(far) > len(timed) else "warning",
            f"{len(far):,} of {len(timed):,} labels are further from their covariate than "
            f"join.label_timeout ({duration(timeout_ms)}), the furthest {duration(max(far))}",
            "set a longer join.label_timeout" + backfilled * (config.join.clock == "record"),
        )
    horizon_ms = now_ms() + config.join.max_future_ms
    for sample in samples:
        if ahead := sum(seen.clock_ms > horizon_ms for seen in sample.usable):
            yield Finding(
                "warning",
                f"{ahead:,} sampled {sample.side} are timed past join.max_future, "
                "so their times would be ignored",
                "check the producer's clock and unit of time, or raise join.max_future",
            )


def _check_streams(covariates: Sample) -> Iterator[Finding]:
    partitions = defaultdict(set)
    for seen in covariates.usable:
        partitions[seen.stream].add(seen.partition)
    if spread := [stream for stream, found in partitions.items() if len(found) > 1]:
        yield Finding(
            "note",
            f"streams in several partitions have a threshold in each: {listed(spread)}",
            "for one threshold a stream, key both inputs by stream",
        )
