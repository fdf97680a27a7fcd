estimators: null # null is the paper's four, and those of your plugins
