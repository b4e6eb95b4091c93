"""A scenario whose names would run in a browser, a spreadsheet or Matplotlib if they could."""

SCRIPT, FORMULA, IMAGE, MATH = "<script>", "=1+1", "<img src=x>", "$\\no$ & 東"
SCENARIO = f"""
version: 1
topology:
  links:
    - {{between: ['{SCRIPT}', '{FORMULA}'], delay: 1ms}}
    - {{between: ['{FORMULA}', '{MATH}'], delay: 2ms}}
    - {{between: ['{MATH}', '{SCRIPT}'], delay: 1.5ms}}
types:
  '{IMAGE}': {{deadline: 40ms, cycles_per_request: 4e6, min_cpu: 1GHz, max_cpu: 2GHz, rate: 40}}
  '{FORMULA}':
    {{deadline: 90ms, percentile: 90, cycles_per_request: 4e6, min_cpu: 1GHz, max_cpu: 2GHz,
      rate: 30}}
servers:
  '</table>': {{cpu: 4.5GHz}}
cost: {{per_ghz: 1, site: 9, sites: {{'{SCRIPT}': 2}}}}
events:
  - {{at: 600ms, link: ['{SCRIPT}', '{FORMULA}'], state: down}}
"""
