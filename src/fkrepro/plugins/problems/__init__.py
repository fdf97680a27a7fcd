"""The built-in problems, each with its equations and its source.

A problem is a factory that its module's hook offers, and a file ``conf/problem/NAME.yaml`` with
the default of each option. A factory names the options that it uses, and passes the others, such
as ``horizon`` and ``steps``, on to `Problem`. ``fkrepro list`` prints its docstring's first line.
"""
