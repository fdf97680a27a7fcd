"""The paper, Sections 2 to 4, on plain arrays. docs/architecture.md gives the order to read in."""
