# Keys that fig2, fig3 and compare share.
# An entry may have options of its own, and a label: {name: NAME, OPTION: VALUE, label: TEXT}.
estimators: [taylor_noiseless, taylor_reestimate, em_noiseless, em_noisy]
estimator: {} # options by name, as in estimator.NAME.OPTION=VALUE
drifts: null # null is `optimal` and every drift that the problem offers
trials: 20
region_paths: 20000 # optimal paths that place the region on which errors are measured
redraw: false # draw from the data that `out` already holds
