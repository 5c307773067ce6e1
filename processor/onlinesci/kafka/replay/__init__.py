"""Reading topics as they were, with no group, no commit and no change to live state."""
