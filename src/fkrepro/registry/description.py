"""The one description of an estimator, basis or problem that is already built.

Tables take its name from here, provenance.json its settings, and a saved policy the choice that
builds its basis again.
"""

import inspect
from dataclasses import dataclass

from fkrepro.core.fitting.basis import is_regressor
from fkrepro.registry.active import active_registry
from fkrepro.registry.entry import Registered
from fkrepro.registry.schema import Choice
from fkrepro.results import provenance
from fkrepro.runtime.factories import specimen_of


@dataclass(frozen=True)
class Description:
    """What can be read off ``subject``, which is an estimator, a basis or a problem."""

    subject: object

    def __post_init__(self) -> None:
        """Replace a ``subject`` that is a `Factory` by an object that the factory has built."""
        object.__setattr__(self, "subject", specimen_of(self.subject))  # the dataclass is frozen

    @property
    def name(self) -> str:
        """The name under which the subject's class is registered, or else that class's own name."""
        entry = self._entry()
        return entry.name if entry else type(self.subject).__name__

    @property
    def settings(self) -> dict[str, object]:
        """The constructor's arguments that the described object keeps as attributes, by name.

        For a scikit-learn model, these are its parameters and those of the models within it.
        """
        subject = self.subject
        if is_regressor(subject) and hasattr(subject, "get_params"):
            return dict(subject.get_params())
        arguments = inspect.signature(type(subject).__init__).parameters
        return {key: getattr(subject, key) for key in arguments if hasattr(subject, key)}

    def as_choice(self) -> Choice | None:
        """Return the registered name and the options that would build the described object again.

        Return ``None`` if its class is not registered, or if it does not keep every option as an
        attribute that is a number, a text or a tuple.
        """
        entry = self._entry()
        if entry is None:
            return None
        options = {key: getattr(self.subject, key, None) for key in entry.options}
        if all(isinstance(value, int | float | str | tuple) for value in options.values()):
            return Choice(entry.name, options)
        return None

    def as_record(self) -> dict[str, object]:
        """Return the described object's class name and settings, as provenance.json holds them.

        A setting that is itself an estimator is described in the same way. A user's class also
        gets a digest of its source code.
        """
        subject_class = type(self.subject)
        record: dict[str, object] = {"class": subject_class.__qualname__}
        for key, value in self.settings.items():
            is_estimator = hasattr(value, "targets")  # the method that every estimator has
            record[key] = Description(value).as_record() if is_estimator else value
        return {**record, **provenance.source_of(subject_class)}

    def _entry(self) -> Registered | None:
        """Return the first entry of the active registry whose factory is the subject's class."""
        entries = active_registry().entries
        return next((entry for entry in entries if entry.factory is type(self.subject)), None)
