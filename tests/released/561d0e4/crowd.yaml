version: 1
topology:
  links:
    - {between: [a, b], delay: 1ms}
types:
  web: {deadline: 15ms, cycles_per_request: 2e6, min_cpu: 0.5GHz, max_cpu: 1GHz}
demand: {a: {web: 600}}
servers:
  edge: {cpu: 2GHz}
