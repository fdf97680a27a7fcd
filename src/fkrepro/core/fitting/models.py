"""Gives one step of one trial a model of its own, and trains it under that step's seed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import cast

import numpy as np

from fkrepro.core.fitting import scikit_learn
from fkrepro.core.fitting.basis import Regressor
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.runtime.copies import copy_object
from fkrepro.runtime.factories import Factory, specimen_of
from fkrepro.runtime.global_generators import SEED_LIMIT, seeded_globally


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """A ``model`` that no other step or trial shares, and the ``seed`` of its random numbers."""

    model: Regressor
    seed: int
    _methods_that_draw_nothing: set[str] = field(default_factory=set, init=False)

    def call(self, method: str, z: Array) -> object:
        """Return the result of the model's ``method`` at the points z.

        The global generators are seeded for the call, so that it repeats even under dropout. A
        method that draws nothing from them is noted, and is not seeded again.
        """
        if method in self._methods_that_draw_nothing:  # seeding can cost more than the call
            return getattr(self.model, method)(z)
        with seeded_globally(seeds.derive_seed(self.seed, "predict")) as use:
            result = getattr(self.model, method)(z)
        if not use.has_drawn:
            self._methods_that_draw_nothing.add(method)
        return result


def train(
    regressor: Regressor,
    z: Array,
    y: Array,
    *,
    seed: int,
    weights: Array | None = None,
    later: TrainedModel | None = None,
    in_place: bool = False,
) -> TrainedModel:
    """Return a model of the user's ``regressor`` that has learnt the targets y at the points z.

    It starts as a copy of the ``later`` step's model, so that a warm start works. Without one, it
    is a copy of the regressor. A `Factory` builds a new model in place of a copy. With
    ``in_place``, the regressor itself is trained.
    """
    seed %= SEED_LIMIT  # scikit-learn refuses a larger seed
    with seeded_globally(seeds.derive_seed(seed, "fit")):
        model = regressor if in_place else _starting_model(regressor, later)
        scikit_learn.set_open_seeds(model, untrained=specimen_of(regressor), seed=seed)
        scikit_learn.restart_training(model)  # a copied network must forget its best score
        return TrainedModel(_fitted(model, z, y, weights), seed)


def _starting_model(regressor: Regressor, later: TrainedModel | None) -> Regressor:
    """Return a model to train: a copy of the ``later`` step's, or else of the user's ``regressor``.

    A `Factory` builds a new model instead, unless it has ``starts_warm`` and there is a later one.
    """
    if isinstance(regressor, Factory) and (later is None or not regressor.starts_warm):
        return cast("Regressor", regressor.new())
    return copy_object(regressor if later is None else later.model)


def _fitted(model: Regressor, z: Array, y: Array, weights: Array | None) -> Regressor:
    """Fit ``model`` to the targets y at the points z, and return the model that now predicts them.

    If ``model.fit`` returns an object with ``predict``, we take that, and otherwise ``model``.
    """
    weighting = {}
    if weights is not None:
        keyword = scikit_learn.weight_keyword(model)
        if keyword is None:
            raise TypeError("it takes no sample_weight.")
        weighting[keyword] = weights
    # The model gets copies, since it may write into its inputs.
    result = model.fit(np.array(z, order="C"), y.copy(), **weighting)
    return cast("Regressor", result) if hasattr(result, "predict") else model
