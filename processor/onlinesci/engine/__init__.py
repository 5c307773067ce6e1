"""The state machine of one partition: records in, effects out, and no I/O."""
