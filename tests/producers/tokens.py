"""Token sources for `kafka.token_source`: unsigned JWTs, which a test broker accepts."""

import base64
import json
import os
import time
from pathlib import Path

# A client renews at 80% of a token's life, give or take a second, and logs in again at 90%.
LIFE_S = 24


def short_lived(life_s=LIFE_S):
    """Each token is noted in the file `$TOKENS`."""
    now = time.time()
    parts = {"alg": "none"}, {"sub": "worker", "iat": now - 1, "exp": now + life_s}
    encoded = (base64.urlsafe_b64encode(json.dumps(part).encode()).decode() for part in parts)
    token = "".join(f"{part.rstrip('=')}." for part in encoded)
    with Path(os.environ["TOKENS"]).open("a") as file:
        file.write(f"{token}\n")
    return token, now + life_s


def leaking():
    raise ValueError("the issuer said: eyJhbGciOiJub25lIn0.eyJzdWIiOiJ3b3JrZXIifQ.")


def in_milliseconds():
    return "token", time.time() * 1000


def bare():
    return "only-the-token"
