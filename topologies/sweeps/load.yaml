# How cost and admitted load grow with random demand, for three methods.
version: 1
title: Cost against the number of users
scenario: ../paper/ring15.yaml
set:
  users.min_rate: 5
  users.max_rate: 15
  work_limit: 2000
vary:
  users.count: [40, 80, 120]
  method: [rpwa-d, delay-aware, dbc]
  seed: 1 to 5
