"""Each load gives another network."""

import random

from mininet.topo import Topo


class Row(Topo):
    def build(self):
        row = [self.addSwitch(f"s{n}") for n in (1, 2, 3)]
        for a, b in zip(row, row[1:]):  # noqa: B905, RUF007
            self.addLink(a, b, delay=f"{random.randint(1, 50)}ms")
