"""What a measured value says of the true one. Each bit is one side on which it is bounded."""

ERASED = 0
AT_LEAST = 1  #: saturated from above: the true value is at least the target
AT_MOST = 2  #: saturated from below
EXACT = AT_LEAST | AT_MOST
