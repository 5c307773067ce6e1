"""One part's failure is reported, and does not cost the rest of a long run."""

import contextlib

from confluent_kafka import KafkaException

from benchmarks.bench import say
from benchmarks.process import BenchmarkError
from tests.support.broker import KafkaUnavailable


@contextlib.contextmanager
def attempt(section):
    try:
        yield
    except (BenchmarkError, KafkaException, KafkaUnavailable, TimeoutError) as error:
        say(f"FAILED: {error}")
        section.failures.append(str(error))
