"""What the controller is told about the network and the plan. Plain data, sent as JSON."""

from typing import NamedTuple


class Wire(NamedTuple):
    """A link between two switches, by the user's names and OpenFlow's port numbers."""

    a: str
    port_a: int
    b: str
    port_b: int


class Endpoint(NamedTuple):
    """A host, and where it is plugged in."""

    switch: str
    port: int
    address: str


class Load(NamedTuple):
    """The traffic of one type from one access point, and where the plan sends it."""

    client: Endpoint
    service_address: str
    protocol: str  # udp or tcp
    service_port: int
    admitted_fraction: float
    server: Endpoint | None  # None if all is turned away
    app_address: str | None

    @classmethod
    def from_json(cls, fields: list) -> "Load":
        load = cls(*fields)
        server = Endpoint(*load.server) if load.server else None
        return load._replace(client=Endpoint(*load.client), server=server)
