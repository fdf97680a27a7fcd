"""The paper, Sections 2 to 4, on plain arrays. It knows nothing of configs or files."""
