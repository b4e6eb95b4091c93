version: 1
title: "Fig. 10: RPWA-D against DBC"
description: >
  One type, 150 users at random among ten locations, and five servers of 6 GHz. The paper does not
  say how large an app may be here, so both readings are shown.
scenario: ../../paper/fig3-factory.yaml
set:
  types:  # the users replace this rate
    service: {deadline: 10ms, cycles_per_request: 2e6, min_cpu: 1.7GHz, max_cpu: 1.9GHz, rate: 1}
  users.count: 150
  users.min_rate: 50
  users.max_rate: 100
  time_limit: 1s
vary:
  apps:
    apps of up to 1.9 GHz: {}
    five apps of up to 6 GHz: {types.*.max_cpu: 6GHz, types.*.max_instances: 5}
  types.*.deadline: [5ms, 10ms, 20ms, 50ms, 110ms]
  method: [rpwa-d, delay-aware, dbc]
  seed: 1 to 5
plots:
  - {y: admitted_percent, x: types.*.deadline, panels: apps, x_label: deadline}
