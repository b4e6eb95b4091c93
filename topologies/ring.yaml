# Four access points on a ring, and one type of app.
version: 1
topology:
  links:
    - {between: [north, east], delay: 2ms}
    - {between: [east, south], delay: 2ms}
    - {between: [south, west], delay: 2ms}
    - {between: [west, north], delay: 3ms}
types:
  vision: {deadline: 20ms, cycles_per_request: 2e6, min_cpu: 1GHz, max_cpu: 2GHz, rate: 150}
servers:
  edge: {cpu: 4GHz}
cost: {site: 2, per_ghz: 1}
