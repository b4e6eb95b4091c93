# The stadium offers more than one app can serve. Plan it with and without --split.
version: 1
topology:
  links:
    - {between: [stadium, town], delay: 2ms}
types:
  video: {deadline: 20ms, cycles_per_request: 2e6, min_cpu: 1.7GHz, max_cpu: 1.9GHz}
demand:
  stadium: {video: 1200}
  town: {video: 150}
servers:
  rack: {cpu: 6GHz}
