# Flask on gunicorn, asked by a POST. Needs `.venv/bin/pip install flask gunicorn`.
version: 1
topology:
  links:
    - {between: [mast, hub], delay: 5ms}
types:
  words:
    command: gunicorn --bind 0.0.0.0:8080 words:app
    env: {ROUNDS: 5000}
    port: 8080
    protocol: http
    request:
      method: POST
      path: /count
      headers: {Content-Type: application/json}
      body: '{"text": "the edge is near the user"}'
    deadline: 100ms
    cycles_per_request: 8e6  # as `rpwa profile` finds it
    sizes: constant
    min_cpu: 1GHz
    max_cpu: 1GHz
demand:
  mast: {words: 50}
servers:
  edge: {cpu: 2GHz}
cost: {sites: {mast: 100}}
