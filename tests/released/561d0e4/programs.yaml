version: 1
topology:
  links:
    - {between: [a, b], delay: 1ms}
types:
  post:
    <<: &each {deadline: 30ms, cycles_per_request: 2e6, min_cpu: 0.5GHz, max_cpu: 1GHz, rate: 10, port: 8080}
    image: docker://localhost:5000/web:1
    protocol: http
    env: {MODE: fast}
    request: {method: PUT, path: /in, headers: {X-Kind: text}, body: hello}
  bytes: {<<: *each, command: ./echo, directory: /, protocol: udp, request: {body_base64: /wA=}}
  file: {<<: *each, command: ./echo, directory: /, protocol: udp, request: {body_file: sizes.csv}}
servers:
  edge: {cpu: 4GHz}
