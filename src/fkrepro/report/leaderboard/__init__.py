"""The leaderboard's pictures and its README."""
