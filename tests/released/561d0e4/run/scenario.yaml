version: 1
topology:
  links:
  - between: [a, hub]
    delay: 1ms
  - between: [b, hub]
    delay: 2ms
    bandwidth: 100Mbps
access_points: [a, b]
sites: [a, hub]
types:
  cam: {deadline: 30ms, cycles_per_request: 2000000, min_cpu: 0.5GHz, max_cpu: 1GHz, arrivals: periodic,
    sizes: constant, request_bytes: 2000, reply_bytes: 200}
demand:
  a: {cam: 100}
  b: {cam: 100}
servers:
  edge: {cpu: 2GHz}
  big:
    cpu: 8GHz
    sites: [hub]
cost:
  per_ghz: 1
  sites: {a: 2, hub: 1}
events:
- at: 50ms
  link: [a, hub]
  delay: 2ms
