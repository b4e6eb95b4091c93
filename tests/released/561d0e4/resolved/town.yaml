version: 1
topology:
  switches: [north, south, east]
  links:
  - between: [north, east]
    delay: 0.601247ms
  - between: [south, east]
    delay: 0.601352ms
  coordinates:
    north: {lon: -3.7, lat: 40.5}
    south: {lon: -3.7, lat: 40.3}
    east: {lon: -3.5, lat: 40.4}
access_points: [north, south, east]
types:
  web:
    deadline: 30ms
    cycles_per_request: 2000000
    min_cpu: 0.5GHz
    max_cpu: 1GHz
    sizes: {table: 'cycles

        1.0000000000000000e+06

        3.0000000000000000e+06

        '}
  log:
    deadline: 50ms
    cycles_per_request: 2000000
    min_cpu: 0.5GHz
    max_cpu: 1GHz
    arrivals: {table: 'time_ms,ap,cycles

        0.0000000000000000e+00,north,2.0000000000000000e+06

        1.3000000000000000e+01,south,1.0000000000000000e+06

        2.0000000000000000e+01,north,3.0000000000000000e+06

        '}
demand:
  north: {web: 40, log: 66.66666666666667}
  south: {log: 33.333333333333336}
  east: {web: 20}
servers:
  edge: {cpu: 2GHz}
cost:
  per_ghz: 1
  sites: {north: 0, south: 0, east: 0}
