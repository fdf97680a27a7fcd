"""The limits of double precision: when a difference is round-off, and when a number is too large.

The limits on size rise in the order in which a computation meets them.
"""

ROUND_OFF = 1e-9
"""A relative difference below this can be round-off, once a regression has amplified it."""

ALIKE = 1e-13
"""Numbers that differ by less than this share of their size differ by round-off alone."""

SINGULAR = 1e14
"""Past this condition number, a linear solve has almost no correct digits."""

TINY = 1e-300
"""This is added to a divisor that may be zero, and is too small to change any other."""

DIVERGED_VALUE = 1e30
"""A fit with values this large has diverged.

On smaller numbers, NaN or an error is the fault of a user's code. On larger ones it can be an
overflow, and counts as divergence.
"""

ESCAPED = 1e50
"""A path with a state this large has escaped to infinity.

It is far beyond any real state, and small enough that the next step does not overflow unnoticed.
"""

HUGE = 1e100
"""An intermediate result beyond this is clipped or dropped. Its square is still finite."""

LARGEST_ERROR = 1e300
"""An error that has overflowed counts as this large, so that it ranks last and is not dropped."""
