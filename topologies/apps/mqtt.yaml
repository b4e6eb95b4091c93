# The MQTT broker mosquitto, asked by a function.
# Needs `sudo apt-get install mosquitto` and `.venv/bin/pip install paho-mqtt`.
version: 1
topology:
  links:
    - {between: [mast, hub], delay: 5ms}
types:
  broker:
    command: mosquitto -c mosquitto.conf
    port: 1883
    protocol: tcp
    request: {function: "mqtt_client.py:publish"}
    deadline: 50ms
    cycles_per_request: 6e5
    sizes: constant
    min_cpu: 0.2GHz
    max_cpu: 0.2GHz
demand:
  mast: {broker: 100}
servers:
  edge: {cpu: 2GHz}
cost: {sites: {mast: 100}}
