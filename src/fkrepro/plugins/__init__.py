"""The built-in estimators, bases, problems and ground truths."""
