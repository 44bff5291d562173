"""Which adapter serves a port, where the profile does not decide."""

from collections.abc import Callable
from dataclasses import astuple, dataclass

from identity.domain import Invalid

__all__ = ["PROVIDERS", "TRANSPORTS", "Choices", "chosen"]

TRANSPORTS = ("http", "grpc")
PROVIDERS = ("files", "workload_api")


@dataclass(frozen=True)
class Choices:
    """Each is the name of a module in `identity.adapters`."""

    configuration: str = "environment"
    transport: str = TRANSPORTS[0]
    provider: str = PROVIDERS[0]

    def __post_init__(self) -> None:
        for what, name, names in (
            ("transport", self.transport, TRANSPORTS),
            ("provider", self.provider, PROVIDERS),
        ):
            if name not in names:
                raise Invalid(f"the {what} is one of {', '.join(names)}, not {name!r}")


def chosen(name: str) -> Callable[..., bool]:
    """A condition for ``when=``. A container that is given no `Choices` gets the defaults."""

    def is_chosen(choices: Choices | None = None) -> bool:
        return name in astuple(choices or Choices())

    return is_chosen
