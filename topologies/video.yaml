# Video analytics: six cameras at two junctions send frames to a detector, and a few guards query
# an index. The data centre is cheapest, but the north's backhaul cannot carry its frames in time.
topology:
  links:
    - {between: [north1, north], delay: 0.2ms, bandwidth: 1Gbps}
    - {between: [north2, north], delay: 0.2ms, bandwidth: 1Gbps}
    - {between: [north3, north], delay: 0.2ms, bandwidth: 1Gbps}
    - {between: [north4, north], delay: 0.2ms, bandwidth: 1Gbps}
    - {between: [south1, south], delay: 0.2ms, bandwidth: 1Gbps}
    - {between: [south2, south], delay: 0.2ms, bandwidth: 1Gbps}
    - {between: [north, dc], delay: 3ms, bandwidth: 30Mbps}
    - {between: [south, dc], delay: 2ms, bandwidth: 100Mbps}
    - {between: [control, dc], delay: 1ms, bandwidth: 100Mbps}
access_points: [north1, north2, north3, north4, south1, south2, control]
sites: [north, south, dc]
types:
  detect:
    deadline: 120ms
    percentile: 99
    arrivals: periodic # each camera keeps its own beat
    sizes: constant
    cycles_per_request: 6e7
    workers: 2
    request_bytes: 100kB
    reply_bytes: 1kB
    min_cpu: 1GHz
    max_cpu: 6GHz
  search:
    deadline: 100ms
    cycles_per_request: 2e7
    workers: 4
    waiting: 15ms # for the database
    reply_bytes: 50kB
    min_cpu: 0.5GHz
    max_cpu: 4GHz
demand:
  north1: {detect: 10}
  north2: {detect: 10}
  north3: {detect: 10}
  north4: {detect: 10}
  south1: {detect: 10}
  south2: {detect: 10}
  control: {search: 20}
servers:
  cabinet: {cpu: 4GHz}
  rack: {cpu: 8GHz}
cost: {per_ghz: 1, sites: {north: 6, south: 6, dc: 0}}
