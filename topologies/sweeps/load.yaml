version: 1
title: Cost against the number of users
scenario: ../paper/ring15.yaml
set:
  types.*.deadline: 10ms
  users.min_rate: 5
  users.max_rate: 15
  time_limit: 2s
vary:
  users.count: 50 to 125 by 25
  method: [rpwa-d, delay-aware, dbc]
  seed: 1 to 5
