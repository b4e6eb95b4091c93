scenario: base.yaml
mode: simulate
set: {work_limit: 500, solver: highs, method: mip, types.web.sizes: constant}
plots: [{y: long_run_ms}]
vary:
  question:
    one server: {servers: 1, max_cost: 9}
    split: {split: yes}
    survive: {survive: 1}
