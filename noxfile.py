"""The project's tasks. Each runs in its own environment, pinned by constraints.txt."""

import shutil
import tarfile
import tempfile
import tomllib
from pathlib import Path

import nox

nox.options.sessions = ["tests", "lint", "types"]
nox.options.reuse_venv = "yes"

ROOT = Path(__file__).parent.resolve()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
GROUPS = PROJECT["dependency-groups"]
WITH_EXTRAS = ".[dask,launchers]"
# The edition that figures/leaderboard/ and the README show. It is not the command's default.
SHOWN_EDITION = 3
EDITIONS = ROOT / "src" / "fkrepro" / "studies" / "leaderboard" / "editions"
# Between them they have polynomials, splines, controlled noise, kicks, a rollout reference and
# rotated axes.
CHECKED_CONTESTS = "scalar_coarse,volatility,obstacle_few,hjb_coarse,funnel,rotated"


def install(session: nox.Session, *requirements: str) -> None:
    """Install the ``requirements`` at the versions that constraints.txt pins."""
    session.install("--constraint", "constraints.txt", *requirements)


def run_tests(session: nox.Session) -> None:
    """Run pytest on up to four cores, with any arguments that follow --."""
    session.run(
        "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal", *session.posargs
    )


def at_its_floor(requirement: str) -> str:
    """Turn a range such as ``hydra-core>=1.3.2,<1.4`` into ``hydra-core==1.3.2``."""
    lower_bound = requirement.partition(",")[0]
    return lower_bound.replace(">=", "==")


def renew_rows(session: nox.Session, edition: int) -> None:
    """Run a whole edition of the leaderboard, and store its rows in that edition's folder.

    Only the shown edition writes to figures/.
    """
    out = "figures/leaderboard" if edition == SHOWN_EDITION else f"build/edition_{edition}"
    session.run("fkrepro", "leaderboard", f"edition={edition}", f"out={out}")
    session.run("python", "-m", "fkrepro.studies.leaderboard.stored", out)


@nox.session
def reproduce(session: nox.Session) -> None:
    """Rebuild figures/ from scratch. Overrides such as seed=1 out=mine follow --."""
    install(session, "--editable", ".")
    session.run("fkrepro", "reproduce", *session.posargs)


@nox.session
def leaderboard(session: nox.Session) -> None:
    """Rebuild figures/leaderboard/ and its rows. Overrides such as seed=1 out=mine follow --."""
    install(session, "--editable", ".")
    if session.posargs:  # of two values for the edition, the later one holds
        session.run("fkrepro", "leaderboard", f"edition={SHOWN_EDITION}", *session.posargs)
    else:
        renew_rows(session, SHOWN_EDITION)


@nox.session
def rows(session: nox.Session) -> None:
    """Renew the stored rows of every edition that has them, or of those numbered after --."""
    install(session, "--editable", ".")
    with_rows = sorted(folder.parent.name for folder in EDITIONS.glob("*/rows"))
    for edition in session.posargs or with_rows:
        renew_rows(session, int(edition))


@nox.session
def regression(session: nox.Session) -> None:
    """Recompute the report and part of the leaderboard. Fail if a result differs from figures/."""
    install(session, "--editable", ".")
    out = Path(session.create_tmp()) / "figures"
    shutil.rmtree(out, ignore_errors=True)
    session.run("fkrepro", "reproduce", f"out={out}")
    session.run("fkrepro", "check", str(out), "figures")
    part = out / "leaderboard"
    contests = [f"edition={SHOWN_EDITION}", f"problems=[{CHECKED_CONTESTS}]"]
    session.run("fkrepro", "leaderboard", *contests, f"out={part}")
    # The part is the reference, since `check` allows rows to be added and not to be lost.
    session.run("fkrepro", "check", "figures/leaderboard", str(part))


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests. Choose another Python with --force-python 3.13."""
    install(session, "--editable", WITH_EXTRAS, *GROUPS["tests"])
    run_tests(session)


@nox.session
def lowest(session: nox.Session) -> None:
    """Run the tests with the lowest version of each dependency that the package declares."""
    project = PROJECT["project"]
    extras = [item for extra in project["optional-dependencies"].values() for item in extra]
    # The package does not need scikit-learn, but the manual promises that its models work.
    models = [item for item in GROUPS["tests"] if item.startswith("scikit-learn")]
    floors = [at_its_floor(item) for item in project["dependencies"] + extras + models]
    session.install("--editable", WITH_EXTRAS, *floors, *GROUPS["tests"])
    run_tests(session)


@nox.session
def torch(session: nox.Session) -> None:
    """Run the tests that need PyTorch, which the package itself does not. They use only the CPU."""
    install(session, "--editable", ".", *GROUPS["tests"], *GROUPS["torch"])
    session.run("pytest", "tests/torch", *session.posargs)


@nox.session
def lint(session: nox.Session) -> None:
    """Check the style, and that imports point one way."""
    install(session, "--editable", ".", *GROUPS["lint"])
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports")


@nox.session
def types(session: nox.Session) -> None:
    """Check the source with strict mypy."""
    install(session, "--editable", ".", *GROUPS["types"])
    session.run("mypy")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual as build/docs/index.html. A warning is an error."""
    install(session, "--editable", ".", *GROUPS["docs"])
    out = ROOT / "build" / "docs"
    shutil.rmtree(out, ignore_errors=True)
    session.run("sphinx-build", "--fail-on-warning", "--quiet", "--conf-dir=docs", ".", str(out))


@nox.session
def pictures(session: nox.Session) -> None:
    """Draw docs/pictures/ again from the code of the manual. Choose pages after --."""
    install(session, "--editable", ".")
    session.run("python", "docs/snippets.py", *session.posargs)


@nox.session(reuse_venv=False)
def package(session: nox.Session) -> None:
    """Build the wheel through the sdist, and use it and the example plugin outside the checkout."""
    install(session, *GROUPS["package"])
    with tempfile.TemporaryDirectory() as folder:
        example = shutil.copytree(ROOT / "examples" / "sigma_point", Path(folder) / "example")
        session.run("python", "-m", "build", "--outdir", folder, silent=True)
        with tarfile.open(next(Path(folder).glob("*.tar.gz"))) as sdist:
            if any("/tests/" in name for name in sdist.getnames()):
                session.error("The sdist holds tests, which can run only in a clone.")
        install(session, str(next(Path(folder).glob("*.whl"))), str(example))
        with session.chdir(folder):
            session.run("fkrepro", "list")
            session.run("fkrepro", "fig2", "samples=[32,64]", "basis_sizes=[3,4]", "trials=2")
            estimators = "estimators=[sigma_point,taylor_noiseless]"
            session.run("fkrepro", "compare", "problem=double_well", estimators, "workers=2")
            session.run("pytest", "--quiet", str(example))


@nox.session
def benchmarks(session: nox.Session) -> None:
    """Measure speed, estimators and the solver. Choose one after --, then its arguments."""
    install(session, "--editable", ".", *GROUPS["benchmarks"])
    for script in session.posargs[:1] or ["speed", "estimators", "solver", "portfolios"]:
        session.run("python", f"benchmarks/{script}.py", *session.posargs[1:])


@nox.session
def pin(session: nox.Session) -> None:
    """Write constraints.txt again from pyproject.toml. Pass -- --upgrade for newer versions."""
    session.install("uv")
    # PyTorch is pinned in its group, since what it depends on differs from build to build.
    groups = [f"--group={name}" for name in GROUPS if name != "torch"]
    options = ["--universal", "--no-header", "--no-annotate", "--all-extras", "--quiet"]
    output = ["--python-version=3.11", "--output-file=constraints.txt"]
    session.run(
        "uv", "pip", "compile", "pyproject.toml", *options, *output, *groups, *session.posargs
    )
