"""The agents as the controller reaches them: sockets, leases, and who is late or down."""
