"""When a stream's epochs open, and at what threshold. `base.Policy` is the protocol."""
