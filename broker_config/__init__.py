"""Configuration for Mosquitto, Telegraf and Grafana."""
