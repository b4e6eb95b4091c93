version: 1
topology:
  links:
  - between: [a, b]
    delay: 1ms
access_points: [a, b]
types:
  web: {deadline: 15ms, cycles_per_request: 2000000, min_cpu: 0.5GHz, max_cpu: 1GHz, sizes: constant}
demand:
  a: {web: 600}
servers:
  edge: {cpu: 2GHz}
cost:
  per_ghz: 1
  sites: {a: 0, b: 0}
