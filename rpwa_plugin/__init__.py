"""Plan edge servers with RPWA-D, deploy them in Mininet and measure live latency."""

__version__ = "0.1.0"
