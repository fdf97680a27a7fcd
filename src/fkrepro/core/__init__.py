"""The paper's mathematics on plain arrays, with no knowledge of configs, plugins or files."""
