version: 1
topology: {file: masts.csv, connect: tree, hop_delay: 500us}
types:
  web: {deadline: 30ms, min_cpu: 0.5GHz, max_cpu: 1GHz, sizes: sizes.csv}
  log: {deadline: 50ms, min_cpu: 0.5GHz, max_cpu: 1GHz, arrivals: trace.csv}
users: {file: users.csv, rate: {web: 20}}
servers:
  edge: {cpu: 2GHz}
