"""What all policies with a memory have in common."""


class Policy:
    state: object
    """Of a type of the policy's own. It is immutable, so that a checkpoint may share it."""
