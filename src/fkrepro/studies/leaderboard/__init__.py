"""The leaderboard, which scores every estimator on a frozen suite of contests."""
