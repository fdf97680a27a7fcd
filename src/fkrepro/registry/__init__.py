"""Finds the plugins, builds their objects by name, and reads the YAML files that choose them.

`plugins.Registry` knows what each plugin offers, and `active.active_registry` returns the one
that names refer to. `catalogue` and `problem_files` hold the public functions that use it.
"""
