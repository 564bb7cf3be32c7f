"""The parts of the OPC UA server: its nodes, its answers and its sessions."""
