version: 1
title: Admitted load and latency against the number of servers
scenario: ../paper/ring15.yaml
set:
  types.*.deadline: 10ms
  users.count: 80
  users.min_rate: 5
  users.max_rate: 15
  time_limit: 2s
vary:
  servers: 1 to 6
  method: [delay-aware, k-median, busiest, random]
  seed: 1 to 3
plots:
  - {y: admitted_percent, x: servers}
  - {y: predicted_mean_ms, x: servers}
