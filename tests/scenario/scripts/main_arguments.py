"""The script's network has 5 switches in a row, 10 ms apart: 40 ms from end to end."""

from mininet.link import TCLink
from mininet.net import Mininet
from mininet.topo import Topo


class Row(Topo):
    def build(self, sites=2, delay="1ms"):
        row = [self.addSwitch(f"s{n + 1}") for n in range(sites)]
        for a, b in zip(row, row[1:]):  # noqa: B905, RUF007
            self.addLink(a, b, delay=delay)


if __name__ == "__main__":
    net = Mininet(Row(sites=5, delay="10ms"), link=TCLink, controller=None)
    net.start()
    net.stop()
