edition: 2 # the suite and its rules; 1 is that of release 0.2
problems: null # null is the whole suite. Any other problem with a ground truth may be named too, or its YAML file.
estimators: null # yours, which join the built-in ones
estimator: {} # their options by name, as in estimator.NAME.OPTION=VALUE
reuse: true # beside your estimators, take the built-ins' rows from those that ship with the package
resume: false # go on from the finished pieces of a killed run
redraw: false # draw from the data that `out` already holds

# Changes to the edition's rules. With any of them, the result is no longer that edition's.
trials: null
region_paths: null # fresh paths on which errors are measured
rollouts: null # paths on which a policy's gap is measured
suite: {} # as in suite.NAME.samples=[100] or suite.NAME.basis.degree=3; ~suite.NAME leaves one out
trends: edition # or a list of your own, or null for none; trends.0.samples=100 changes one
