"""Python 2 that compiles in Python 3. Two switches 5 ms apart."""

from mininet.topo import Topo


class Pair(Topo):
    def build(self):
        a, b = (self.addSwitch("s%d" % n) for n in xrange(1, 3))  # noqa: F821, UP031
        self.addLink(a, b, delay="5ms")
