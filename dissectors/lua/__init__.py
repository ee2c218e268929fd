"""The Wireshark plugin, and the generator that writes its fields and tables from the Scapy layers."""
