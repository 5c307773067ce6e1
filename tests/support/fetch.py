"""`python -m tests.support.fetch` gets the Java servers now, so that no test waits for them."""

from tests.support.apicurio import Apicurio
from tests.support.broker import LocalKafka
from tests.support.connect import Connect

if __name__ == "__main__":
    LocalKafka().close()
    Connect(broker=None)
    Apicurio()
