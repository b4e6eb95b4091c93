"""A metro ring, as an ordinary Mininet script.

Start a scenario on it with: rpwa init --topology metro.py --mininet metro,sites=6,delay=2ms
"""

from mininet.topo import Topo


class Metro(Topo):
    """Switches in a ring, each with one host."""

    def build(self, sites: int = 4, delay: str = "1ms") -> None:
        ring = [self.addSwitch(f"s{number}") for number in range(1, sites + 1)]
        for index, switch in enumerate(ring):
            self.addLink(self.addHost(f"h{index + 1}"), switch)
            self.addLink(switch, ring[(index + 1) % sites], delay=delay, bw=100)


topos = {"metro": Metro}
