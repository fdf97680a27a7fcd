"""Checks of the code that users pass. None of it is in the paper.

`calls` and `noise` check each call's result, and `advice` says why a call failed. The others try a
function on a few points before any work depends on it, and return the faults that they find. On
first use we refuse what is certainly wrong, and warn where the result could be right.
`fkrepro.testing` fails on both.

A function "mixes its rows" if its result for one state depends on the other states of the batch,
as when a sum lacks axis=-1. A trial point may lie where no path goes. So most checks ignore an
exception there: if the paths do go there, the simulation reports it.
"""
