estimators: null # null is every registered estimator
