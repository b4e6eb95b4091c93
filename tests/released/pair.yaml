version: 1
topology:
  links:
    - {between: [a, b], delay: 1ms}
types:
  vision: {deadline: 30ms, percentile: 90, cycles_per_request: 2e6, min_cpu: 1.5GHz, max_cpu: 2GHz, rate: 100}
servers:
  edge: {cpu: 6GHz}
events:
  - {at: 100ms, link: [a, b], delay: 2ms}
