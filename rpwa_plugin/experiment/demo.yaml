# The built-in demo: a factory with four access points on a ring.
version: 1
topology:
  links:
    - {between: [assembly, paint], delay: 1ms}
    - {between: [paint, warehouse], delay: 1.5ms}
    - {between: [warehouse, office], delay: 1ms}
    - {between: [office, assembly], delay: 2ms}
types:
  control: {deadline: 10ms, cycles_per_request: 2e6, min_cpu: 1.7GHz, max_cpu: 1.9GHz, rate: 80}
  vision: {deadline: 20ms, cycles_per_request: 8e6, min_cpu: 2.5GHz, max_cpu: 3GHz, rate: 40}
demand:
  assembly: {control: 200}
servers:
  small: {cpu: 4GHz}
  large: {cpu: 6GHz}
cost: {site: 2, per_ghz: 1}
