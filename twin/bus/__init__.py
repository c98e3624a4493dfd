"""MQTT: the client, the topics, the messages and the timing profiles."""
