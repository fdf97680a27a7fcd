"""What makes a run repeatable and quick in any process: seeds, threads, copies and pickles."""
