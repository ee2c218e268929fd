"""Wireshark from outside: installing the plugin, live capture from its interface list, display filters."""
