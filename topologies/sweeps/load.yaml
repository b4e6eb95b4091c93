version: 1
title: Cost against the number of users
scenario: ../paper/ring15.yaml
set:
  types.*.deadline: 10ms
  users.min_rate: 5
  users.max_rate: 15
  time_limit: 2s
vary:
  users.count: 70 to 100 by 10
  method: [rpwa-d, delay-aware, dbc]
  seed: 1 to 5
