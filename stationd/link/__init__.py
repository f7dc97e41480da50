"""MQTT topics, client and receipts. Internal."""
