"""Forms that are generated from options. A new option needs no line here."""

from collections.abc import Callable, Iterable, Mapping

from magicgui import widgets
from qtpy.QtWidgets import QMenu, QWidget

from ...workflow.options import Form, Option, Value
from ..viewer.dialogs import ask_for_files, ask_for_folder
from ..viewer.state.form_values import first_entry, key_of, value_of
from ..viewer.state.workspace import Workspace
from .controls import Rows, menu, refill, row, set_quietly, small_button

_UNSET = {"indicator": "Not named", "cell_type": "Not named"}  # any other is "Automatic"
_TYPED = Form.WHOLE | Form.NUMBER | Form.WHOLE_PAIR | Form.NUMBER_PAIR | Form.BY_ROI


class FormField:
    """The control of one option: a line to type in."""

    def __init__(self, option: Option, entered: Callable[[Value], None]) -> None:
        self.option = option
        self.entered = entered
        self.takes_folder = False
        self.control = self._make()
        self.buttons: list[widgets.PushButton] = []
        if Form.PATH in option.form:
            self.buttons.append(small_button("…", f"Browse. {option.help}", self._browse))
        self.box = row(self.control, *self.buttons)
        self.box.setToolTip(option.help)
        self.control.changed.connect(lambda: entered(self._entry()))

    def _make(self) -> widgets.bases.ValueWidget:
        return widgets.LineEdit(tooltip=self.option.help)

    def _entry(self) -> Value:
        return self.control.value

    def show(self, option: Option, entry: Value) -> None:
        """Show an entry, for the option as it applies now."""
        self.control.native.setPlaceholderText(option.text(option.default))
        set_quietly(self.control, entry)

    def _browse(self) -> None:
        ask = ask_for_folder if self.takes_folder else ask_for_files
        for path in ask(self.box, self.option.label)[:1]:
            self.entered(path)

    def offer(self, names: Callable[[], list[str]]) -> None:
        """Add a button that lists what could be typed, such as the columns of a file."""

        def pop_up() -> None:
            choices = QMenu(self.box)
            for name in names():
                choices.addAction(name.replace("&", "&&")).setData(name)
            choices.triggered.connect(lambda item: self.entered(item.data()))
            if not choices.isEmpty():
                choices.popup(self.box.mapToGlobal(self.box.rect().bottomLeft()))

        self.buttons.append(small_button("▾", "List the names in the file.", pop_up))
        if (layout := self.box.layout()) is not None:
            layout.addWidget(self.buttons[-1].native)


class Switch(FormField):
    """A box to tick."""

    def _make(self) -> widgets.CheckBox:
        return widgets.CheckBox(text=self.option.caption, tooltip=self.option.help)

    def show(self, option: Option, entry: Value) -> None:
        """Tick it or not."""
        set_quietly(self.control, bool(entry))


class Menu(FormField):
    """A list to choose from. A value from elsewhere, such as a file, is added to it."""

    control: widgets.ComboBox
    titles: Mapping[Value, str] = {}

    def _make(self) -> widgets.ComboBox:
        return menu(self.option.help)

    def _entry(self) -> Value:
        value = self.control.value
        return value if Form.SWITCH in self.option.form else self.option.text(value)

    def show(self, option: Option, entry: Value) -> None:
        """List the choices, and choose the entry's."""
        values = [True, False] if Form.SWITCH in option.form else list(option.choices)
        if option.default is None:
            values.insert(0, None)
        known = {option.text(value): value for value in values} | {"": option.default}
        value = known.get(entry, entry)
        if value not in values:
            values.append(value)
        refill(self.control, [(self._title(own), own) for own in values], value)

    def _title(self, value: Value) -> str:
        if value is None:
            is_off = self.option.choices == ("auto",)
            return "None" if is_off else _UNSET.get(self.option.name, "Automatic")
        if isinstance(value, bool):
            return "Yes" if value else "No"
        return self.titles.get(value, str(value))


def field_for(option: Option, entered: Callable[[Value], None]) -> FormField:
    """The kind of control that suits an option."""
    if option.form is Form.SWITCH and not option.choices and option.default is not None:
        return Switch(option, entered)
    if Form.SWITCH in option.form or (option.choices and not option.form & _TYPED):
        is_open_ended = Form.TEXT in option.form and len(option.choices) == 1
        if not is_open_ended:
            return Menu(option, entered)
    return FormField(option, entered)


class OptionForm:
    """A control for each option, as a view of the workspace's entries.

    Prominent options go in `main` and the others in `advanced`. ``analysis`` says whose entries
    they are. ``titles`` has the words for some options' choices.
    """

    def __init__(
        self,
        workspace: Workspace,
        analysis: str,
        options: Iterable[Option],
        titles: Mapping[str, Mapping[Value, str]] | None = None,
    ) -> None:
        self.workspace = workspace
        self.analysis = analysis
        self.main = Rows()
        self.advanced = Rows()
        self.fields: dict[str, FormField] = {}
        self.offered: list[Option] = []
        for option in options:
            if option.name not in self.fields:
                self._add(option, (titles or {}).get(option.name, {}))

    def _add(self, option: Option, titles: Mapping[Value, str]) -> None:
        field = field_for(option, lambda entry: self.workspace.enter(option, self.analysis, entry))
        if isinstance(field, Menu):
            field.titles = titles
        self.fields[option.name] = field
        self._rows(field).add("" if isinstance(field, Switch) else option.caption, field.box)

    def _rows(self, field: FormField) -> Rows:
        return self.main if field.option.prominent else self.advanced

    @property
    def parts(self) -> tuple[QWidget, QWidget]:
        """Both sets of rows, for a widget that shows them together."""
        return self.main, self.advanced

    @property
    def options(self) -> list[Option]:
        """Every option that has a control."""
        return [field.option for field in self.fields.values()]

    def refresh(self, offered: Iterable[Option] | None = None) -> None:
        """Show the entries. Only the options that are offered, by default all, are visible."""
        self.offered = self.options if offered is None else list(offered)
        by_name = {option.name: option for option in self.offered}
        entries = self.workspace.entries(self.analysis)
        for name, field in self.fields.items():
            option = by_name.get(name, field.option)
            field.show(option, entries.get(key_of(option, self.analysis), first_entry(option)))
            self._rows(field).show_row(field.box, name in by_name)

    def values(self) -> dict[str, Value]:
        """The values of the options on offer, without those that are left empty."""
        entries = self.workspace.entries(self.analysis)
        values = {option.name: value_of(option, entries, self.analysis) for option in self.offered}
        return {name: value for name, value in values.items() if value is not None}
