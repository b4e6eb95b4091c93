"""Who has which address.

All lie in 198.18.0.0/15, which RFC 2544 sets aside for test networks, so they don't collide with
the addresses of a user's own hosts.
"""

from ipaddress import IPv4Address, IPv4Network

EVERYONE = IPv4Network("198.18.0.0/15")
CLIENTS = IPv4Network("198.18.0.0/18")
SERVERS = IPv4Network("198.18.64.0/18")
APPS = IPv4Network("198.18.128.0/18")
SERVICES = IPv4Network("198.19.0.0/20")
MIRRORS = IPv4Network("198.19.16.0/20")  # stand-ins for the services while a connection is refused
GATEWAY = "198.19.255.254"  # no one has it: hosts send to it so that they never need ARP

REFUSAL_PORT = 9  # a request that is turned away comes back to this port of its client


def nth(network: IPv4Network, index: int) -> str:
    return str(network[index + 1])


def mirror_of(service: str) -> str:
    return str(MIRRORS[int(IPv4Address(service)) - int(SERVICES[0])])


def mac_of(address: str) -> str:
    return "02:00:" + IPv4Address(address).packed.hex(":")
