"""Tries 1e9 for every numeric key, and prints a line of JSON with the outcome of each.

test_absurd_sizes.py runs this in a process of its own, which it can end. The first real work of any
job raises `Started`, so a job that is accepted costs nothing.
"""

import contextlib
import dataclasses
import io
import json
import numbers
import typing
import warnings
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import yaml
from hydra.core.config_store import ConfigStore

import fkrepro as fk
from fkrepro.cli import main
from fkrepro.cli.commands import COMMANDS, experiment
from fkrepro.cli.configs import CommonConfig
from fkrepro.registry.active import active_registry
from fkrepro.studies.leaderboard.edition import Setting, Trend

HUGE = 1e9
FREE_BYTES = 16 * 2**30
FIRST_WORK = [
    "fkrepro.registry.plugins.Registry.find_ground_truth",
    "fkrepro.execution.pool.Pool.__init__",
    "fkrepro.solvers.search.Search.__init__",
]
# This entry is late in its suite, and must not wait behind the work of the others.
PARTS_OF_THE_RULES = {"suite.funnel.": Setting, "trends.0.": Trend}
# These keys have an effect, or another one, only beside other keys.
COMBINED = [
    ["compare", "policy=solve", "rollouts=1e9"],
    ["compare", "policy=solve", "samples=1e9"],
    ["compare", "problem=cartpole_lqr", "problem.steps=1e9", "steps=[10,20]"],
    ["compare", "problem=cartpole_lqr", "problem.steps=1e9", "steps=[7]"],
    ["compare", "problem=hjb_log", "degrees=4"],
    ["compare", "problem=hjb_log", "degrees=1e9"],
    ["compare", "basis=additive", "basis.splines=true", "basis.degree=1e9"],
    ["compare", "basis=radial", "basis.penalty=1", "basis.degree=1e9"],
    ["compare", "basis.degree=1e9", "samples=1e10"],
    ["solve", "basis=additive", "basis.splines=true", "basis.degree=1e9"],
    ["solve", "method=plain", "iterations=1e9"],
    ["solve", "basis=chebyshev", "basis.degree=1e9"],
    ["solve", "problem=hjb_log", "problem.dim=1e9"],
    ["solve", "problem=pendulum_l1", "problem.substeps=1e9"],
    ["fig3", "basis.degree=1e9"],
    ["reproduce", "fig3.basis.degree=1e9"],
    ["leaderboard", "suite.funnel.basis.degree=1e9"],
    ["leaderboard", "suite.funnel.problem={name:funnel,dim:1e9}"],
]


class Started(BaseException):
    """The job has passed every check."""


def holds_numbers(annotation):
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) is dict:
        return False
    return annotation in (int, float, typing.Any) or any(map(holds_numbers, parts))


def numeric_keys(schema, prefix=""):
    for name, annotation in typing.get_type_hints(schema).items():
        if holds_numbers(annotation):
            yield prefix + name
        elif dataclasses.is_dataclass(annotation) and annotation.__name__.endswith("Config"):
            yield from numeric_keys(annotation, f"{prefix}{name}.")


def whole_number_keys(config, prefix=""):
    for name, value in config.items():
        if isinstance(value, dict):
            yield from whole_number_keys(value, f"{prefix}{name}.")
        elif type(value) is int:
            yield prefix + name


def default_config(command):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([command, "--cfg", "job"])
    return yaml.safe_load(printed.getvalue())


def command_lines():
    for command in COMMANDS:
        _, schema, _ = experiment(command).main.args
        keys = [*numeric_keys(CommonConfig), *numeric_keys(schema)]
        # A schema does not list the options of the command's problem and basis.
        keys += whole_number_keys(default_config(command))
        for key in dict.fromkeys(keys):
            yield [command, f"{key}=1e9"]
    for prefix, schema in PARTS_OF_THE_RULES.items():
        for key in numeric_keys(schema, prefix):
            yield ["leaderboard", f"{key}=1e9"]
    yield from COMBINED


def run_command(arguments):
    errors = io.StringIO()
    with contextlib.redirect_stderr(errors), contextlib.redirect_stdout(io.StringIO()):
        try:
            main([*arguments, "out=results"])
        except SystemExit:
            raise fk.FkreproError(errors.getvalue()) from None


def plugin_jobs():
    """Yields the name of each numeric option of a plugin, a job that sets it, and its kind."""
    for entry in active_registry().entries:
        required = dict.fromkeys(entry.required, 1.0)
        for option, default in (entry.options | required).items():
            if isinstance(default, bool) or not isinstance(default, numbers.Real | None):
                continue
            choice = {"name": entry.name, **required, option: HUGE}
            arguments = {
                "problem": {"problem": choice},
                "basis": {"problem": "scalar_nonlinear", "basis": choice},
                "estimator": {"problem": "scalar_nonlinear", "estimators": [choice]},
            }
            job = partial(fk.compare, **arguments[entry.kind], workers=1)
            is_count = isinstance(default, int) or option == "steps"
            yield f"{entry.name} {option}=1e9", job, is_count


def report(case, job, is_count=True):
    print(json.dumps({"case": case, "is_count": is_count}), flush=True)  # in case it never ends
    try:
        job()
    except Started:
        refusal = None
    except fk.FkreproError as error:
        refusal = str(error)
    else:
        refusal = None
    print(json.dumps({"case": case, "is_count": is_count, "refusal": refusal}), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    patch(
        "psutil.virtual_memory",
        return_value=SimpleNamespace(available=FREE_BYTES, total=FREE_BYTES),
    ).start()
    # As in conftest.py, Hydra need not compose each config twice, nor copy its store.
    patch("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None).start()
    ConfigStore.__deepcopy__ = lambda store, _: store
    for target in FIRST_WORK:
        patch(target, side_effect=Started).start()
    for arguments in command_lines():
        report(" ".join(arguments), partial(run_command, arguments))
    for case, job, is_count in plugin_jobs():
        report(case, job, is_count)
