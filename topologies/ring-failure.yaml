# A ring on which a link is cut, a server dies and demand grows. Compare with --no-replan.
version: 1
topology:
  links:
    - {between: [north, east], delay: 1ms}
    - {between: [east, south], delay: 1ms}
    - {between: [south, west], delay: 1ms}
    - {between: [west, north], delay: 1.5ms}
types:
  vision: {deadline: 25ms, cycles_per_request: 8e6, min_cpu: 1GHz, max_cpu: 2GHz, rate: 80}
servers:
  edge: {cpu: 3.5GHz}
cost: {site: 2, per_ghz: 1}
events:
  - {at: 1s, link: [north, east], state: down}
  - {at: 2s, app: vision-1, state: down}
  - {at: 3s, demand: {west: {vision: 200}}}
