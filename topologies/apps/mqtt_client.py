"""The client of mqtt.yaml. One request takes three round trips: TCP's, CONNECT and PUBLISH."""

from paho.mqtt.publish import single


def publish(address, port):
    single("sensors/heat", "21.5", qos=1, hostname=address, port=port)
