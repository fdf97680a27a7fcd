"""Section 4: from a value to a control, and what that needs to know of a problem."""
