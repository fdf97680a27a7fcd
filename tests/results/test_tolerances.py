"""Where `check` allows a number more than its usual tolerance, and where it must not."""

from fkrepro.results.changes import changes
from fkrepro.results.table import Table


def fails(stem, *, old, **changed):
    """Return whether a check fails once these cells of the file's one row have changed."""

    def results(row):
        return {f"data/{stem}.csv": Table(tuple(row), [tuple(row.values())])}

    return bool(changes(results(old | changed), results(old)).moved)


def test_an_order_of_magnitude_is_enough_only_if_both_errors_have_diverged():
    assert not fails("compare", old={"rae": 2000.0}, rae=4000.0)
    assert fails("compare", old={"rae": 600.0}, rae=1200.0)
    assert fails("compare", old={"rae": 1200.0}, rae=600.0)


def test_the_other_measures_are_held_unless_the_fit_has_diverged():
    assert fails("compare", old={"rae": 0.1, "centred_rae": 0.05}, centred_rae=0.06)
    assert not fails("compare", old={"rae": 1e20, "centred_rae": 0.05}, centred_rae=0.06)


def test_the_optimum_does_not_get_a_solvers_tolerance():
    assert not fails("policy_study_final", old={"method": "guarded", "cost": 100.0}, cost=102.0)
    assert fails("policy_study_final", old={"method": "optimum", "cost": 100.0}, cost=102.0)
