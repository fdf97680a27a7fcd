# Keys that fig2, fig3 and compare share.
# An entry may have options of its own, and a label: {name: NAME, OPTION: VALUE, label: TEXT}.
estimators: [taylor_noiseless, taylor_reestimate, em_noiseless, em_noisy]
estimator: {} # options by name, as in estimator.NAME.OPTION=VALUE
drifts: null # null is `optimal` and every drift that the problem offers; kick_0.2 is a random kick of that size
trials: 20
region: null # where errors are measured: `paths` or `box`; null is paths, but box on the paper's problems
region_paths: null # optimal paths that make the region; null is 2000 for paths, and 20000 for a box
redraw: false # draw from the data that `out` already holds
