"""Operating a network: the `gateway` service with its MQTT bridge, and the clients that share its controller."""
