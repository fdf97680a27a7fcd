"""Checks of the code that users pass. None of it is in the paper.

`calls` and `noise` check each call's result, and `advice` says why a call failed. The others try a
function on a few points before any work depends on it, and return the faults that they find. On
first use we refuse what is certainly wrong, and warn where the result could be right.
`fkrepro.testing` fails on both.
"""
