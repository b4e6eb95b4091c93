version: 1
topology:
  links:
  - between: [a, b]
    delay: 1ms
access_points: [a, b]
types:
  vision: {deadline: 30ms, percentile: 90, cycles_per_request: 2000000, min_cpu: 1.5GHz, max_cpu: 2GHz}
demand:
  a: {vision: 100}
  b: {vision: 100}
servers:
  edge: {cpu: 6GHz}
cost:
  per_ghz: 1
  sites: {a: 0, b: 0}
events:
- at: 100ms
  link: [a, b]
  delay: 2ms
