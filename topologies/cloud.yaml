# Three rooms, a hub with no users, and a distant cloud that alone has the large model.
# rpwa plan topologies/cloud.yaml --method delay-aware
version: 1
topology:
  links:
    - {between: [room1, hub], delay: 2ms}
    - {between: [room2, hub], delay: 2ms}
    - {between: [room3, hub], delay: 2ms}
    - {between: [hub, cloud], delay: 20ms}
access_points: [room1, room2, room3]
sites: [room1, room2, room3, hub, cloud]
types:
  control: {deadline: 12ms, cycles_per_request: 2e6, min_cpu: 0.5GHz, max_cpu: 1GHz, rate: 50}
  search: {deadline: 100ms, cycles_per_request: 1e7, min_cpu: 0.5GHz, max_cpu: 4GHz, rate: 60}
servers:
  edge: {cpu: 1GHz, sites: [room1, room2, room3, hub]}
  large: {cpu: 4GHz, sites: [cloud]}
cost:
  site: 3
  sites: {cloud: 0}
