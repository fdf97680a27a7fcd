"""Ordinary PyTorch models are scored as they are, both as a regressor and within an estimator."""

import copy
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch import nn
from users_models import fitted_values, plain_values

import fkrepro as fk
from fkrepro.testing import check_basis, check_estimator

PROBLEM = fk.LinearQuadratic(x0=[1], horizon=1, steps=3, A=0.5, B=1, sigma=0.5, Q=3, R=1, Qf=0.2)
PATHS = fk.sample_paths(PROBLEM, fk.ground_truth(PROBLEM).policy, samples=40)
QUICK = {"samples": 40, "trials": 2, "workers": 1, "region_paths": 40}
LSMC = fk.make_estimator("em_noiseless")


@pytest.fixture(autouse=True)
def _seeded():
    """The tests build models themselves, whose first weights no study's seed reaches."""
    torch.manual_seed(0)


def errors(estimator="em_noiseless", basis="chebyshev", **changes):
    return fk.compare(PROBLEM, [estimator], basis=basis, **QUICK | changes).errors["rae"]


def minimise(parameters, loss, iterations):
    optimiser = torch.optim.LBFGS(
        parameters,
        max_iter=iterations,
        tolerance_grad=1e-12,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def closure():
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return value

    optimiser.step(closure)


class Quadratic(nn.Module):
    """A layer on (x, x²), trained to convergence. Its own call takes those features, and not x."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 1, dtype=torch.float64)

    def forward(self, features):
        return self.layer(features)[:, 0]

    def predict(self, X):
        return self(torch.tensor(np.column_stack([X[:, 0], X[:, 0] ** 2]))).detach().numpy()

    def fit(self, X, y):
        features = torch.tensor(np.column_stack([X[:, 0], X[:, 0] ** 2]))

        def loss():
            self.loss_ = ((self(features) - torch.tensor(y)) ** 2).mean()
            return self.loss_

        minimise(self.parameters(), loss, iterations=60)
        return self


def with_weight_norm():
    model = Quadratic()
    with pytest.warns(FutureWarning, match="deprecated"):
        nn.utils.weight_norm(model.layer)
    return model


def with_parametrisation():
    model = Quadratic()
    nn.utils.parametrizations.weight_norm(model.layer)
    return model


def with_open_file():
    model = Quadratic()
    model.layer.log = sys.__stderr__
    return model


@pytest.mark.parametrize(
    "build", [Quadratic, with_weight_norm, with_parametrisation, with_open_file]
)
def test_a_model_that_deepcopy_refuses_gives_the_results_of_a_plain_loop(build):
    model = build()
    first_weights = [parameter.tolist() for parameter in model.parameters()]
    assert_allclose(fitted_values(PATHS, LSMC, model), plain_values(PATHS, build), atol=1e-5)
    assert_allclose(errors(basis=model), errors(), atol=1e-5)
    assert [parameter.tolist() for parameter in model.parameters()] == first_weights


class Dropping:
    """It is trained a little by Adam, with an optimiser that it keeps, and leaves dropout on."""

    def __init__(self):
        self.net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Dropout(0.2), nn.Linear(8, 1))
        self.optimiser = torch.optim.Adam(self.net.parameters(), lr=0.05)

    def predict(self, X):
        return self.net(torch.tensor(X).float())[:, 0]

    def fit(self, X, y):
        for _ in range(30):
            self.optimiser.zero_grad()
            self.loss_ = ((self.predict(X) - torch.tensor(y)) ** 2).mean()
            self.loss_.backward()
            self.optimiser.step()


@pytest.mark.parametrize("is_factory", [False, True])
def test_dropout_and_first_weights_follow_the_seed_and_spare_the_users_generator(is_factory):
    regressor = Dropping if is_factory else Dropping()
    state = torch.get_rng_state()
    first = errors(basis=regressor)
    assert torch.equal(torch.get_rng_state(), state)
    torch.rand(1)
    assert_array_equal(errors(basis=regressor), first)
    with pytest.raises(AssertionError, match="switch off dropout"):
        check_basis(regressor, dims=[1])


class Scheduled(Dropping):
    def __init__(self):
        super().__init__()
        self.scheduler = torch.optim.lr_scheduler.ExponentialLR(self.optimiser, 0.1)

    def fit(self, X, y):
        super().fit(X, y)
        self.scheduler.step()


class ScheduledLate(Scheduled):
    def __init__(self):
        super().__init__()
        self.scheduler = torch.optim.lr_scheduler.StepLR(self.optimiser, step_size=3)


@pytest.mark.filterwarnings("ignore:Seems like")  # PyTorch says so of any copied scheduler
@pytest.mark.parametrize("build", [Scheduled, ScheduledLate])
def test_a_learning_rate_that_would_decay_from_step_to_step_gets_a_warning(build):
    with pytest.warns(UserWarning, match="goes on where that step stopped.*basis=lambda"):
        errors(basis=build())
    assert errors(basis=build).max() < 1


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_scripted_network_whose_copy_cannot_learn_is_refused_and_its_factory_runs():
    class Scripted(Dropping):
        def __init__(self):
            self.net = torch.jit.script(nn.Linear(1, 1))
            self.optimiser = torch.optim.Adam(self.net.parameters(), lr=0.05)

    with pytest.raises(fk.FkreproError, match=r"learns nothing.*basis=lambda"):
        errors(basis=Scripted())
    assert errors(basis=Scripted).max() < 1


def test_a_network_in_a_class_attribute_is_refused():
    class Sharing(Dropping):
        net = nn.Linear(1, 1)

        def __init__(self):
            self.optimiser = torch.optim.Adam(self.net.parameters(), lr=0.05)

        def fit(self, X, y):
            self.__init__()
            super().fit(X, y)

    with pytest.raises(fk.FkreproError, match="share a model"):
        fk.compare(PROBLEM, basis=Sharing(), truth="unusable")


def test_an_estimator_that_returns_a_module_is_scored_by_its_predict():
    class Scheme:
        def fit(self, step):
            return Quadratic().fit(step.x, step.cost + step.y_next)

    assert_allclose(errors(Scheme()), errors(), atol=1e-5)


class WarmScheme:
    """It trains one network further at each step by L-BFGS, and keeps the last loss."""

    def __init__(self, dim=1):
        self.net = nn.Sequential(nn.Linear(dim, 8), nn.Tanh(), nn.Linear(8, 1)).double()
        self.loss_ = self.net(torch.zeros(dim, dtype=torch.float64))

    def fit(self, step):
        x = torch.tensor(step.x)
        y = torch.tensor(step.cost + step.y_next)
        minimise(self.net.parameters(), lambda: ((self.net(x)[:, 0] - y) ** 2).mean(), 60)
        net = copy.deepcopy(self.net)
        return lambda x: net(torch.tensor(x))


def test_a_trial_of_an_estimator_starts_from_the_users_network_and_not_from_another_trials():
    scheme = WarmScheme()
    twin = WarmScheme()
    twin.net.load_state_dict(scheme.net.state_dict())
    del twin.loss_  # deepcopy accepts the twin
    assert_array_equal(errors(scheme), errors(twin))
    assert_array_equal(errors(WarmScheme), errors(WarmScheme))


class HiddenOptimiser:
    """Its optimiser lies only in a closure, and all of its kind share their ``dtype``."""

    def __init__(self):
        self.dtype = torch.float64
        self.net = nn.Linear(1, 1, dtype=self.dtype)
        optimiser = torch.optim.SGD(self.net.parameters(), lr=0.1)
        self.update = lambda: (optimiser.step(), optimiser.zero_grad())

    def fit(self, step):
        centre = step.x.mean()
        for _ in range(50):
            values = self.net(torch.tensor(step.x - centre))[:, 0]
            ((values - torch.tensor(step.cost + step.y_next)) ** 2).mean().backward()
            self.update()
        net = copy.deepcopy(self.net)
        return lambda x: net(torch.tensor(x - centre))


def test_an_optimiser_in_a_closure_is_refused_and_trains_the_network_of_a_factory():
    def sharing_nothing():
        scheme = HiddenOptimiser()
        del scheme.dtype
        return scheme

    with pytest.raises(fk.FkreproError, match="does not learn as the original"):
        errors(HiddenOptimiser())
    assert_array_equal(errors(HiddenOptimiser), errors(sharing_nothing))


def test_a_network_that_is_trained_by_l_bfgs_passes_the_checks():
    class Scheme:
        def fit(self, step):
            return WarmScheme(step.x.shape[1]).fit(step)

    check_estimator(Scheme())


class ScriptedScheme(HiddenOptimiser):
    def __init__(self):
        self.net = torch.jit.script(nn.Linear(1, 1, dtype=torch.float64))
        self.optimiser = torch.optim.SGD(self.net.parameters(), lr=0.1)

    def update(self):
        self.optimiser.step()
        self.optimiser.zero_grad()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_an_estimator_whose_copy_cannot_train_a_scripted_network_is_refused_and_its_factory_runs():
    with pytest.raises(fk.FkreproError, match=r"cannot train its TorchScript.*estimators=\[lambda"):
        errors(ScriptedScheme())
    assert_allclose(errors(ScriptedScheme), errors(HiddenOptimiser))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_scripted_network_without_an_optimiser_gets_a_warning_until_it_is_frozen():
    scheme = WarmScheme()
    scheme.features = torch.jit.script(nn.Linear(1, 1))
    with pytest.warns(UserWarning, match="cannot train its TorchScript"):
        warned = errors(scheme)
    for parameter in scheme.features.parameters():
        parameter.requires_grad = False
    assert_array_equal(errors(scheme), warned)
