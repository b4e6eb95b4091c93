version: 1
topology:
  links:
  - between: [a, b]
    delay: 1ms
access_points: [a, b]
types:
  post:
    deadline: 30ms
    cycles_per_request: 2000000
    min_cpu: 0.5GHz
    max_cpu: 1GHz
    image: docker://localhost:5000/web:1
    port: 8080
    protocol: http
    path: /in
    env: {MODE: fast}
    request:
      method: PUT
      headers: {X-Kind: text}
      body: hello
  bytes:
    deadline: 30ms
    cycles_per_request: 2000000
    min_cpu: 0.5GHz
    max_cpu: 1GHz
    command: [./echo]
    port: 8080
    protocol: udp
    directory: /
    request: {body_base64: '/wA=

        '}
  file:
    deadline: 30ms
    cycles_per_request: 2000000
    min_cpu: 0.5GHz
    max_cpu: 1GHz
    command: [./echo]
    port: 8080
    protocol: udp
    directory: /
    request: {body_base64: 'Y3ljbGVzCjFlNgozZTYK

        '}
demand:
  a: {post: 10, bytes: 10, file: 10}
  b: {post: 10, bytes: 10, file: 10}
servers:
  edge: {cpu: 4GHz}
cost:
  per_ghz: 1
  sites: {a: 0, b: 0}
