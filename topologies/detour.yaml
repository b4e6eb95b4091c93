# The direct link from `town` to `hub` is slower than the way round by `mill`.
version: 1
topology:
  links:
    - {between: [hub, mill], delay: 2ms}
    - {between: [mill, town], delay: 2ms}
    - {between: [hub, town], delay: 10ms}
types:
  web: {deadline: 40ms, cycles_per_request: 2e6, min_cpu: 1GHz, max_cpu: 1GHz, rate: 60}
servers:
  box: {cpu: 2GHz, sites: [hub]}
