"""The methods that `jaxals compare --with` runs beside SP, PS and ALS."""

from typing import NamedTuple

from jaxals import Method, catalogue
from jaxals._cli.flags import RIVALS
from jaxals.sampling import Sampler
from jaxals.sketches import System


class Rival(NamedTuple):
    """An entry of the catalogue with its options."""

    entry: catalogue.Entry
    options: dict[str, float]

    @property
    def label(self) -> str:
        """Its name in the table and the figure."""
        settings = ",".join(f"{name}={value:g}" for name, value in self.options.items())
        return f"{self.entry.name}:{settings}" if settings else self.entry.name

    def on(self, system: System, sampler: Sampler) -> Method:
        """The method, on the family and under the rule of the comparison."""
        try:
            method = catalogue.method_on(system, self.entry, sampler, **self.options)
            method.update.check(method, system)
        except (TypeError, ValueError) as error:
            options = ",".join(f"{name}=..." for name in self.entry.options)
            hint = f"; its options are written {self.entry.name}:{options}" if options else ""
            raise ValueError(f"--with {self.label}: {error}{hint}") from None
        return method


def parse(text: str) -> Rival:
    """Reads NAME or NAME:OPTION=NUMBER,... from the command line."""
    name, _, settings = text.partition(":")
    try:
        entry = catalogue.find(name)
    except ValueError:
        entry = None
    if entry is None or entry.name not in RIVALS:
        raise ValueError(f"--with {name!r} is not one of {', '.join(RIVALS)}")
    known, options = (*entry.options, "rho", "c", "relaxation"), {}
    for setting in filter(None, settings.split(",")):
        option, _, value = setting.partition("=")
        if option not in known:
            raise ValueError(f"--with {name} takes {', '.join(known)}, not {option!r}")
        try:
            options[option] = int(value) if value.isdecimal() else float(value)
        except ValueError:
            raise ValueError(f"--with {name}: {option} must be a number, got {value!r}") from None
    return Rival(entry, options)
