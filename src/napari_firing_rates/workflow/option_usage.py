"""Keeping account of a run's options: which were given, and which were really used."""

from collections.abc import Iterable, Mapping

from ..core.errors import InputError
from ..core.feedback import UnusedOption, warn_unused
from .options import Option, Value


class OptionUsage:
    """Hands out the values of options, and remembers which were asked for."""

    def __init__(self, given: Mapping[str, Value], *, stored: bool = False) -> None:
        self._stored = dict(given) if stored else None
        self.given = {name: value for name, value in given.items() if value is not None}
        self.used: dict[str, Value] = {}  # with their defaults, so that they outlast a change
        self._reasons: dict[str, str] = {}

    def take(self, option: Option) -> Value:
        """The option's value or default, which from now on counts as used."""
        value = self.given.get(option.name, option.default)
        if self._stored is not None and option.name not in self.given:
            value = self._as_it_was(option)
        if value is None and option.required:
            raise InputError(
                f"The option {option.name} is missing. "
                f'Give {option.flag}, or fill in "{option.label}".'
            )
        self.used[option.name] = value
        return value

    def _as_it_was(self, option: Option) -> Value:
        """What repeats a stored run, for an option that has no value in its settings."""
        if option.name in (self._stored or {}):  # it was None then, whatever the default is now
            return None if option.nullable else option.default
        return option.default if option.before is None else option.before

    def take_all(self, options: Iterable[Option]) -> dict[str, Value]:
        """`take` for several, by name."""
        return {option.name: self.take(option) for option in options}

    def pass_over(self, options: Iterable[Option], reason: str) -> None:
        """Note why these options are not used, in case nothing else takes them."""
        for option in options:
            self._reasons.setdefault(option.name, reason)

    def strike(self, warnings: Iterable[str], options: Iterable[Option]) -> None:
        """Take back those of a function's options that its own warnings call unused."""
        unused = {message.option for message in warnings if isinstance(message, UnusedOption)}
        for option in options:
            if option.parameter in unused:
                self.used.pop(option.name, None)
                self.given.pop(option.name, None)

    def warn_of_the_rest(self, options: Iterable[Option]) -> None:
        """Name every option that was given and that nothing took."""
        defaults = {option.name: option.default for option in options}
        for name, value in self.given.items():
            if name not in self.used and value != defaults.get(name):
                warn_unused(name, self._reasons.get(name, "this analysis does not take it"))
