"""One part's failure is reported, and does not cost the rest of a long run."""

import contextlib
import traceback

from benchmarks.bench import say
from benchmarks.process import BenchmarkError


@contextlib.contextmanager
def attempt(section):
    try:
        yield
    except Exception as error:
        failure = str(error) if isinstance(error, BenchmarkError) else traceback.format_exc()
        say(f"FAILED: {failure}")
        section.failures.append(failure)
