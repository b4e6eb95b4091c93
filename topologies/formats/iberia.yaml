# A topology from a file, and demand from a spreadsheet.
version: 1
topology:
  file: iberia.graphml
types:
  vision: {deadline: 30ms, cycles_per_request: 4e6, min_cpu: 500MHz, max_cpu: 1GHz}
  speech: {deadline: 80ms, percentile: 95, cycles_per_request: 5e6, min_cpu: 500MHz, max_cpu: 1GHz}
demand: demand-wide.csv  # demand-long.csv says the same
servers:
  small: {cpu: 2GHz}
cost: {per_ghz: 1, site: 2}
