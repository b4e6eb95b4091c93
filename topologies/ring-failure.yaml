# A ring on which a link is cut, an app dies and demand grows. Compare with --no-replan.
version: 1
topology:
  links:
    - {between: [north, east], delay: 1ms}
    - {between: [east, south], delay: 1ms}
    - {between: [south, west], delay: 1ms}
    - {between: [west, north], delay: 1.5ms}
types:
  vision: {deadline: 15ms, cycles_per_request: 4e6, min_cpu: 1.5GHz, max_cpu: 2GHz, rate: 100}
servers:
  edge: {cpu: 6GHz}
cost: {site: 2, per_ghz: 1}
events:
  - {at: 0.8s, link: [north, east], state: down}
  - {at: 1.6s, app: vision-1, state: down}
  - {at: 2.4s, demand: {west: {vision: 250}}}
