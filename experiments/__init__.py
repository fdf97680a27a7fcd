"""One script for each command, whose settings are in the file of the same name in ``conf/``.

Each has a function ``run(config, job)``. It computes its tables, gives them to the `Job`, and
draws its figures from those tables. With ``redraw=true`` it reads the stored tables instead.
"""
