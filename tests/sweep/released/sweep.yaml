scenario: base.yaml
set: {users.count: 20, users.min_rate: 5, users.max_rate: 9, seed: 3, time_limit: 2s}
plots: [{y: cost}]
vary:
  method: ["own.py:solve", rpwa-d]
