"""What every build of the kernels raises for a point that a model does not allow."""


class RefusedError(Exception):
    """Its arguments are the kind of `Refusal`, the sample, bin or parameter at fault, and the point."""
