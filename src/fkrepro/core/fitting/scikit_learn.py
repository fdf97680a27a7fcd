"""What we know of scikit-learn's conventions: where a model takes its weights and its seeds.

scikit-learn is never imported here. Whoever has one of its models has imported that model's module.

A part of a model is any object within it, such as a stage of a pipeline, and a path leads from the
model to a part. With a warm start, each step trains a copy of the later step's model further.
"""

import inspect
import sys
from collections import Counter
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from fkrepro.numerics.arrays import spread_points
from fkrepro.runtime import seeds
from fkrepro.runtime.global_generators import SEED_LIMIT
from fkrepro.runtime.parts import Part, is_standard, package_of, part_at, parts_of

ModelPart: TypeAlias = Any
"""A user's model or a part of one, which may have any of scikit-learn's optional attributes."""

# These are the best scores of scikit-learn's networks before any training.
_INITIAL_BEST_SCORES = {"best_loss_": np.inf, "best_validation_score_": -np.inf}
# Every forest and booster of scikit-learn is an instance of one of these classes.
_ENSEMBLES = ("BaseEnsemble", "HistGradientBoostingRegressor")
# Ensembles that were trained on other targets differ almost everywhere, so a few points show it.
_PROBES = 8


def weight_keyword(model: ModelPart) -> str | None:
    """Return the keyword by which ``model.fit`` takes the samples' weights, or ``None``."""
    parameters = inspect.signature(model.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return None
    # Its fit takes **kwargs, which a pipeline or a search passes on to a model within it.
    if _is_instance(model, "pipeline", "Pipeline"):
        name, last_stage = model.steps[-1]
        keyword = weight_keyword(last_stage)
        # Under metadata routing, each stage asks for the weights by their plain name.
        if keyword is None or sys.modules["sklearn"].get_config()["enable_metadata_routing"]:
            return keyword
        return f"{name}__{keyword}"
    wrapped = _wrapped_model(model)
    return "sample_weight" if wrapped is None else weight_keyword(wrapped)


def set_open_seeds(model: ModelPart, *, untrained: ModelPart, seed: int) -> None:
    """Seed each part of ``model`` whose ``random_state`` the user has left open, as ``None``.

    We find those parts in the user's ``untrained`` model, since ``model`` may hold the seeds of a
    later step. The first gets ``seed``, and the others get seeds that are derived from it.
    """
    for number, path in enumerate(_paths_to_open_seeds(untrained)):
        part: ModelPart = part_at(model, path)
        seed_of_part = seed if number == 0 else seeds.derive_seed(seed, number)
        with suppress(AttributeError):  # the part is frozen, or training has removed it
            part.random_state = seed_of_part % SEED_LIMIT


def restart_training(model: ModelPart) -> None:
    """Make a network forget its best score and the decay of its learning rate, but not its weights.

    With a warm start, scikit-learn's networks carry both over from the later step. They would stop
    at once for not beating a score on other targets, and learn more slowly at each step.
    """
    parts = (part.value for part in parts_of(model))
    networks: list[ModelPart] = [
        part for part in parts if _is_instance(part, "neural_network", "MLPRegressor")
    ]
    # A user's own network may keep its best score under the same names.
    for network in [_last_stage(model), *networks]:
        for name, initial_score in _INITIAL_BEST_SCORES.items():
            if getattr(network, name, None) is not None:
                setattr(network, name, initial_score)
    for network in networks:
        if hasattr(network, "t_"):
            network.t_ = 0  # the count of samples seen, by which the learning rate decays


def has_old_trees(model: ModelPart, later_model: ModelPart) -> bool:
    """Return whether a forest or a booster in ``model`` has kept the trees of ``later_model``.

    With a warm start, such an ensemble learns nothing once it has all of its trees. We detect that
    by equal predictions at a few points. A histogram booster that stops early is stuck sooner,
    since it must beat its score on the later step's targets. For it, the same first tree is enough.
    """
    for part in parts_of(model):
        ensemble: ModelPart = part.value
        if not _is_warm_ensemble(ensemble):
            continue
        later_ensemble: ModelPart = part_at(later_model, part.path)
        is_same_kind = type(later_ensemble) is type(ensemble) and _is_warm_ensemble(later_ensemble)
        if not is_same_kind or later_ensemble.n_features_in_ != ensemble.n_features_in_:
            continue  # a search has chosen another model for each of the two steps
        points = spread_points(_PROBES, ensemble.n_features_in_)
        if np.array_equal(ensemble.predict(points), later_ensemble.predict(points)):
            return True
        if getattr(ensemble, "do_early_stopping_", False):
            first_stage = next(ensemble.staged_predict(points))
            if np.array_equal(first_stage, next(later_ensemble.staged_predict(points))):
                return True
    return False


def has_full_booster(model: ModelPart, later_model: ModelPart) -> bool:
    """Return whether a warm ``GradientBoostingRegressor`` in ``model`` has added no more trees.

    ``model`` is a copy of ``later_model`` that was trained further. If a booster in it still
    predicts as before, it had already reached its limit of trees.
    """
    return any(
        has_old_trees(part.value, part_at(later_model, part.path))
        for part in parts_of(model)
        if _is_instance(part.value, "ensemble", "GradientBoostingRegressor")
    )


def _is_warm_ensemble(part: ModelPart) -> bool:
    """Return whether ``part`` is a trained forest or booster that has ``warm_start=True``."""
    is_ensemble = any(_is_instance(part, "ensemble", name) for name in _ENSEMBLES)
    is_trained = hasattr(part, "n_features_in_") and hasattr(part, "predict")
    return is_ensemble and is_trained and bool(getattr(part, "warm_start", False))


def _last_stage(model: ModelPart) -> ModelPart:
    """Return the model at the end of a pipeline, or ``model`` itself if it is no pipeline."""
    return _last_stage(model[-1]) if _is_instance(model, "pipeline", "Pipeline") else model


def _wrapped_model(model: ModelPart) -> ModelPart | None:
    """Return the model inside a parameter search or a ``TransformedTargetRegressor``, or ``None``.

    Those wrappers pass the keywords of their ``fit`` on to that model.
    """
    if _is_instance(model, "compose", "TransformedTargetRegressor"):
        return model.regressor
    is_search = hasattr(model, "param_grid") or hasattr(model, "param_distributions")
    return getattr(model, "estimator", None) if is_search else None


def _paths_to_open_seeds(model: ModelPart) -> list[tuple[Hashable, ...]]:
    """Return the paths to those parts of ``model`` that have ``random_state=None``, for seeding.

    We leave out any part that training may clone several times, as for an ensemble, since clones
    with one seed would all be alike. Such a part draws from NumPy's global generator, which we
    also seed.
    """
    parts = list(parts_of(model))
    occurrences = Counter(id(part.value) for part in parts)

    def may_be_cloned(part: Part) -> bool:
        """Return whether training may make several clones of this part of the model.

        That is so if the part, or an object that holds it, occurs twice in the model. It is also so
        for a model of scikit-learn within another package's class, whose habits we cannot know.
        """
        inner_objects = (*part.holders, part.value)[1:]  # all but the whole model
        if any(occurrences[id(inner)] > 1 for inner in inner_objects):
            return True
        packages = {package_of(holder) for holder in part.holders if not is_standard(holder)}
        has_foreign_holder = bool(packages - {"sklearn"})
        return package_of(part.value) == "sklearn" and has_foreign_holder

    # A part that has no random_state gets the default 0 here, and so does not count as open.
    open_parts = [part for part in parts if getattr(part.value, "random_state", 0) is None]
    return [part.path for part in open_parts if not may_be_cloned(part)]


def _is_instance(part: object, module: str, name: str) -> bool:
    """Return whether ``part`` is an instance of the class ``sklearn.module.name``."""
    imported = sys.modules.get(f"sklearn.{module}")  # if nobody imported it, it has no instances
    return imported is not None and isinstance(part, getattr(imported, name))
