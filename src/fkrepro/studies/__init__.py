"""The experiments on estimators and policies: sweeps, comparisons, claims and the leaderboard."""
