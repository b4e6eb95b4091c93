# A scenario with no topology, for a network that mn or your own script builds:
#   sudo mn --custom "$(rpwa mn-plugin)" --topo tree,depth=2 --link tc,delay=2ms \
#       --test rpwa,topologies/any-network.yaml
version: 1
types:
  vision: {deadline: 20ms, cycles_per_request: 2e6, min_cpu: 1.7GHz, max_cpu: 1.9GHz, rate: 150}
servers:
  edge: {cpu: 4GHz}
