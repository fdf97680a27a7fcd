"""The leaderboard as text and as pictures, all of it drawn from one `Standings`."""
